import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.marginal.result import MarginalProblem
from jaxmc.sampling.diagnostics import Problem
from tests.marginal.cases import assert_calibrated, assert_within_errors, exact_joint, with_zeros

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
GRID, BETA = jaxmc.ising((2, 3), field=0.3, periodic=False), 0.4
SHAPE = (8, 1000)


def independent(model, beta, shape=SHAPE):
    listing = enumerate_configurations(model, beta)
    return np.random.default_rng(0).choice(listing.configurations, shape, p=listing.probabilities)


def doubted(model, draws, remedy, **options):
    with pytest.warns(jaxmc.JaxmcWarning, match=f"did not converge.*{remedy}") as caught:
        result = jaxmc.marginals_from_draws(model, draws, **options)
    assert [warning.filename for warning in caught] == [__file__]
    return result


def test_the_draws_of_a_run_give_what_the_run_streams():
    options = {"beta": BETA, "conditional": True, "joint": [(0, 5)]}
    draws = jaxmc.sample(KEY, GRID, BETA, chains=16, sweeps=300, thin=1).draws
    streamed = jaxmc.marginals(KEY, GRID, method="gibbs", chains=16, sweeps=300, **options)
    replayed = jaxmc.marginals_from_draws(GRID, draws, **options)
    assert (replayed.method, replayed.orbits) == ("draws", 2)
    for one, other in zip(jax.tree.leaves(streamed), jax.tree.leaves(replayed), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3)


def test_errors_are_calibrated_on_draws_that_each_repeat_five_times():
    draws = independent(GRID, BETA, (100, 8, 400)).repeat(5, axis=2)
    result = jax.vmap(lambda each: jaxmc.marginals_from_draws(GRID, each, beta=BETA))(draws)
    deviations = np.asarray(result.probabilities) - enumerate_configurations(GRID, BETA).marginals
    assert_calibrated((deviations / np.asarray(result.standard_errors))[:, 0, :2, 1])
    assert result.converged.sum() >= 99


def test_zeros_in_the_model_cast_no_doubt_on_another_sampler():
    model = jaxmc.factor_graph([2, 2], [((0, 1), [[0.0, -np.inf], [-np.inf, 1.0]])])
    result = jaxmc.marginals_from_draws(model, independent(model, 1.0).astype(bool), joint=[(0, 1)])
    assert result.converged
    assert_within_errors(result.joint[0], exact_joint(model, 1.0, (0, 1)))


def test_one_chain_is_right_but_not_converged():
    result = doubted(GRID, independent(GRID, BETA, 8000), "too few chains", beta=BETA)
    assert result.problems == Problem.FEW_CHAINS
    assert_within_errors(result, enumerate_configurations(GRID, BETA).marginals)


def test_stuck_chains_are_not_saved_by_their_constant_conditionals():
    result = doubted(GRID, np.ones((*SHAPE, 2, 3)), "stuck", beta=BETA, conditional=True)
    assert np.all(result.standard_errors > 0.1)


def test_conditionals_reveal_draws_from_another_beta():
    draws = independent(GRID, BETA)
    assert jaxmc.marginals_from_draws(GRID, draws, beta=BETA, conditional=True).converged
    result = doubted(GRID, draws, "do not follow", beta=3.0, conditional=True)
    assert result.problems == MarginalProblem.BIASED


def test_chains_that_differ_only_in_a_joint_table_disagree():
    model = jaxmc.factor_graph([2, 2], [])
    draws = independent(model, 1.0)
    draws[..., 1] = draws[..., 0] ^ (np.arange(8) % 2)[:, None]
    assert jaxmc.marginals_from_draws(model, draws, symmetry="none").converged
    doubted(model, draws, "disagree", symmetry="none", joint=[(0, 1)])


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ([0, 0, 0, 1, 0], r"shape \(draws, 5\) or"),
        (np.zeros((0, 5)), "not be empty"),
        ([[0, 0, 0, 1]], r"got \(1, 4\)"),
        ([[0, 0, 0, 1, 0], [0]], "rectangular"),
        ("draws.npy", "array of numbers"),
        ([[0, 0, 256, 1, 0]], "variable 2 an integer from 0 to 3"),
        ([[0, 0.5, 0, 1, 0]], "variable 1"),
        ([[np.nan, 0, 0, 1, 0]], "variable 0"),
        ([[0, 0, 0, 0, 0]], "evidence, which holds variable 3 at 1"),
        ([[0, 0, 0, 1, 0], [0, 2, 0, 1, 0]], "forbidden"),
    ],
)
def test_bad_draws_are_refused(draws, message):
    with pytest.raises((TypeError, ValueError), match=f"draws must.*{message}"):
        jaxmc.marginals_from_draws(with_zeros(), draws)


@pytest.mark.parametrize("option", [{"beta": [1.0, 2.0]}, {"conditional": "yes"}, {"query": 6}])
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        jaxmc.marginals_from_draws(GRID, np.ones((4, 2, 3)), **option)


def test_a_cluster_that_never_turns_is_doubted_although_the_rest_mixes():
    model = jaxmc.ising_graph([(0, 1)], 5.0, [0.0, 0.0, 0.3], size=3)
    draws = independent(model, 1.0)
    draws[..., :2] = 1
    assert doubted(model, draws, "", symmetry="none").problems == MarginalProblem.FROZEN_VARIABLE
