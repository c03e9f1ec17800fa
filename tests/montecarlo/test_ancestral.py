import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.models import bayesian_network
from jaxmc.montecarlo import (
    Problem,
    ancestral_proposal,
    ancestral_sample,
    importance_sample,
    likelihood_weighting,
)
from tests.models.networks import JOINT, TABLES, chain, lawn

KEY, SAMPLES = jax.random.key(0), 40_000


def assert_frequencies(draws, exact):
    """Within 4.5 standard errors in every cell, so never in a cell of probability zero."""
    counts = np.bincount(np.ravel_multi_index(np.asarray(draws).T, exact.shape), None, exact.size)
    gaps = np.abs(counts.reshape(exact.shape) / len(draws) - exact)
    assert (gaps <= 4.5 * np.sqrt(exact * (1 - exact) / len(draws))).all()


def assert_matches_elimination(result, network):
    exact = eliminate(network)
    assert result.converged
    assert abs(result.log_z - exact.log_z) <= 4 * result.log_z_error
    found = result.expectation(lambda draw: jax.nn.one_hot(draw, network.max_states))
    assert (np.abs(found.mean - exact.marginals) <= 4.5 * found.standard_error + 1e-6).all()


@pytest.mark.parametrize("x64", [False, True])
def test_draws_follow_the_joint_distribution(x64):
    with jax.enable_x64(x64):
        assert_frequencies(ancestral_sample(KEY, lawn(), samples=SAMPLES), JOINT)


def test_many_states_one_state_and_zeros_at_both_ends():
    wide = np.zeros(300)
    wide[[1, 2, 130, 257, 298]] = [0.1, 0.2, 0.3, 0.15, 0.25]
    parity = np.eye(2)[np.arange(300) % 2]
    network = bayesian_network({"A": wide, "B": [1], "C": parity[None]}, {"C": ["B", "A"]})
    draws = ancestral_sample(jax.random.PRNGKey(0), network, samples=SAMPLES)
    assert_frequencies(draws, (wide[:, None] * parity)[:, None])


def test_likelihood_weighting_matches_elimination():
    network = lawn({"Grass": "wet", "Hose": "1"})
    result = likelihood_weighting(KEY, network, samples=SAMPLES)
    assert_matches_elimination(result, network)
    _, cloudy, rain, _ = np.asarray(result.draws).T
    likelihoods = np.array(TABLES["Hose"])[cloudy, 0] * np.array(TABLES["Grass"])[0, rain, 1]
    np.testing.assert_allclose(np.exp(result.log_weights), likelihoods, rtol=1e-5)


def test_likelihood_weighting_on_a_public_network(shared_data, answers):
    case = answers["child#1"]
    network = jaxmc.load(shared_data / case["model"], evidence=case["evidence"])
    assert_matches_elimination(likelihood_weighting(KEY, network, samples=SAMPLES), network)


def test_the_proposal_is_normalised_and_draws_from_its_density():
    network = lawn({"Grass": "wet", "Hose": "1"})
    proposal, configurations = ancestral_proposal(network), np.indices(JOINT.shape).reshape(4, -1).T
    density = np.exp(jax.jit(jax.vmap(proposal.log_density))(configurations)).reshape(JOINT.shape)
    assert density.sum() == pytest.approx(1)
    result = importance_sample(KEY, network, proposal, samples=SAMPLES)
    assert_frequencies(result.draws, density)
    assert abs(result.log_z - eliminate(network).log_z) <= 4 * result.log_z_error


def test_evidence_is_never_ignored():
    with pytest.raises(ValueError, match=r"no evidence.*likelihood_weighting"):
        ancestral_sample(KEY, lawn({"Grass": "wet"}), samples=1)
    with pytest.raises(TypeError, match="network must be a Bayesian network"):
        likelihood_weighting(KEY, jaxmc.ising(3), samples=1)


def test_impossible_evidence_raises_or_sets_a_status():
    network = lawn({"Grass": "wet", "Hose": "1"}, Hose=[[0, 1], [0, 1]])
    with pytest.raises(ValueError, match="evidence is impossible"):
        likelihood_weighting(KEY, network, samples=SAMPLES)

    def given(rain, scale):
        hose = scale * jnp.array(TABLES["Hose"])
        observed = lawn({"Cloudy": "FALSE", "Rain": rain}, Hose=hose)
        return likelihood_weighting(KEY, observed, samples=200)

    # The last three have a state out of range, rows of zeros, and rows that sum to 2.
    rains, scales = np.array([[0, 1, 2, 3, 0, 0], [1, 1, 1, 1, 0, 2]])
    result = jax.jit(jax.vmap(given))(rains, scales)
    assert result.problems.tolist() == [0, 0, Problem.NO_WEIGHT, *[Problem.NOT_FINITE] * 3]
    np.testing.assert_allclose(np.exp(result.log_z), [0.36, 0.04, 0, *[np.nan] * 3], rtol=1e-5)


def test_rows_that_are_no_longer_distributions_raise_or_show():
    drifted = dataclasses.replace(lawn(), log_tables=tuple(t + 1 for t in lawn().log_tables))
    with pytest.raises(ValueError, match="sum to 1"):
        ancestral_sample(KEY, drifted, samples=2)
    assert (jax.jit(lambda each: ancestral_sample(KEY, each, samples=2))(drifted) == -1).all()


def test_a_batch_of_keys_and_tables_under_jit():
    def draw(key, cloudy):
        return ancestral_sample(key, lawn(Cloudy=cloudy), samples=SAMPLES)

    priors = np.array([[0.1, 0.9], [1, 0], [0, 0], [0.5, 0.6]])
    draws = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 4), priors))
    for each, prior in zip(draws[:2], priors, strict=False):
        assert_frequencies(each, JOINT * (prior / TABLES["Cloudy"])[:, None, None])
    assert (draws[2:] == -1).all()


def test_new_values_and_longer_networks_add_no_program():
    traces = []

    def weigh(key, network):
        traces.append(1)
        return likelihood_weighting(key, network, samples=200)

    compiled = jax.jit(weigh)
    for state in "01":
        compiled.trace(jax.random.key(int(state)), chain(10, {"X9": state}))
    assert len(traces) == 1
    short, long = (str(jax.make_jaxpr(weigh)(KEY, chain(n, {"X9": "0"}))) for n in (10, 1000))
    assert short.count(" = ") == long.count(" = ")
