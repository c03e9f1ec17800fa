import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import entr

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.variational import Problem, belief_propagation
from tests.variational.cases import EQUAL, FOREST, LOOPY, random_model, triangle, two_nodes


@pytest.mark.parametrize("thetas", [(0.3, -1.2, 2.0), (-0.5, 0.7, -3.0)])
def test_two_nodes_follow_the_closed_form(thetas):
    first, second, both = thetas
    weights = np.exp([0, second, first, first + second + both])
    found, shares = belief_propagation(two_nodes(*thetas)), weights / weights.sum()
    np.testing.assert_allclose(found.log_z, np.log(weights.sum()), atol=1e-6)
    np.testing.assert_allclose(found.probabilities[0, 1], shares[2] + shares[3], atol=1e-6)
    np.testing.assert_allclose(found.factor_beliefs[1].ravel(), shares, atol=1e-6)
    np.testing.assert_allclose(found.entropy, entr(shares).sum(), atol=1e-6)


@pytest.mark.parametrize("zeros", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(5))
def test_forests_match_elimination(seed, zeros):
    model = random_model(FOREST, seed, scale=2.0, zeros=zeros)
    found, exact = belief_propagation(model, 0.7), eliminate(model, 0.7)
    assert found.exact
    assert found.converged
    np.testing.assert_allclose(found.log_z, exact.log_z, atol=1e-5)
    np.testing.assert_allclose(found.probabilities, exact.marginals, atol=1e-6)


def test_a_random_tree_matches_elimination():
    random, children = np.random.default_rng(0), np.arange(1, 200)
    edges = np.c_[random.integers(children), children]
    model = jaxmc.ising_graph(edges, 2 * random.normal(size=199), random.normal(size=200))
    found, exact = belief_propagation(model), eliminate(model)
    np.testing.assert_allclose(found.log_z, exact.log_z, rtol=1e-6)
    np.testing.assert_allclose(found.probabilities, exact.marginals, atol=1e-5)


def test_a_torus_follows_the_bethe_lattice():
    """Every message of a regular graph is the same, and solves one equation."""
    betas, field = np.array([0.2, 0.5]), 0.1
    found = belief_propagation(jaxmc.ising((16, 16), field=field), betas)
    assert found.converged.all()
    assert not found.exact
    for row, beta in enumerate(betas):

        def message(cavity, beta=beta):
            return np.arctanh(np.tanh(beta) * np.tanh(cavity))

        cavity = brentq(lambda x, beta=beta: beta * field + 3 * message(x) - x, 0, 5)
        bond = 2 * np.exp(beta) * np.cosh(2 * cavity) + 2 * np.exp(-beta)
        site = 2 * np.cosh(cavity + message(cavity))
        up = (1 + np.tanh(cavity + message(cavity))) / 2
        np.testing.assert_allclose(found.probabilities[row, ..., 1], up, atol=1e-4)
        np.testing.assert_allclose(
            found.log_z[row] / 256, 2 * np.log(bond) - 3 * np.log(site), 1e-5
        )


@pytest.mark.parametrize("bonds", [3, 5], ids=["chain", "loopy"])
def test_the_gradient_of_log_z_is_the_beliefs_and_matches_differences(bonds):
    edges, step = np.array([[0, 1], [1, 2], [2, 3], [3, 0], [0, 2]])[:bonds], 1e-5
    tables, direction = np.random.default_rng(0).normal(size=(2, bonds, 3, 3))
    tables[0, 1, 2] = -np.inf

    def solve(tables):
        model = jaxmc.factor_graph([3] * 4, [(edges, tables)])
        return belief_propagation(model, tolerance=1e-12)

    @jax.jit
    def evaluate(tables):
        def outputs(tables):
            found = solve(tables)
            return (found.log_z, found.probabilities[1, 0]), found

        values, pull_back, found = jax.vjp(outputs, tables, has_aux=True)
        return jnp.stack(values), pull_back((1.0, 0.0))[0], pull_back((0.0, 1.0))[0], found

    with jax.enable_x64():
        runs = [jax.device_get(evaluate(tables + each * direction)) for each in (0, step, -step)]
    (_, *slopes, found), (above, *_), (below, *_) = runs
    assert found.converged
    assert found.exact == (bonds == 3)
    np.testing.assert_allclose(slopes[0], found.factor_beliefs[0], atol=1e-10)
    along = [np.sum(slope * direction) for slope in slopes]
    np.testing.assert_allclose(along, (above - below) / (2 * step), atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_loopy_beliefs_are_consistent_and_rule_out_only_what_is_impossible(seed):
    model = random_model(LOOPY, seed, scale=0.5, zeros=0.25)
    found = jax.device_get(belief_propagation(model))
    assert found.converged
    assert np.all(found.probabilities[eliminate(model).marginals > 0] > 0)
    for (scopes, _), beliefs in zip(model.factor_blocks(), found.factor_beliefs, strict=True):
        first = beliefs.reshape(*beliefs.shape[:2], -1).sum(axis=2)
        np.testing.assert_allclose(
            first, found.probabilities[scopes[:, 0], : first.shape[1]], atol=1e-4
        )


def test_damping_settles_what_oscillates_without_it():
    model = jaxmc.ising((3, 3), coupling=-1.0, field=0.1)
    swinging, damped = (belief_propagation(model, damping=each) for each in (0.0, 0.7))
    assert swinging.problems == Problem.UNSETTLED
    assert "raise damping" in repr(swinging)
    assert damped.converged
    assert damped.iterations < swinging.iterations == 1000


def test_a_start_breaks_the_symmetry():
    model, leaning = jaxmc.ising((3, 3)), np.broadcast_to([0.2, 0.8], (3, 3, 2))
    even, ordered = belief_propagation(model), belief_propagation(model, start=leaning)
    np.testing.assert_allclose(even.probabilities, 0.5)
    assert ordered.probabilities[..., 1].min() > 0.99
    assert ordered.log_z > even.log_z


def test_impossible_evidence_raises_or_has_a_status():
    with pytest.raises(ValueError, match="evidence is impossible"):
        belief_propagation(triangle(EQUAL, (0, 1)))
    models = jax.tree.map(lambda *each: np.stack(each), triangle(EQUAL, (0, 1)), triangle(EQUAL))
    found = jax.device_get(jax.jit(jax.vmap(belief_propagation))(models))
    assert found.problems.tolist() == [Problem.IMPOSSIBLE, 0]
    assert found.log_z.tolist() == [-np.inf, 0]
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found))


def test_weights_that_float32_cannot_resolve_are_flagged():
    """The first variable's two huge factors cancel, and take every small term's digits along."""
    model = two_nodes(0.0, -2.0, 0.0)
    tables = np.array([[0, -1e8], [0, -2]]), np.array([[[-1e8, -1e8], [0, 0]]])
    found = belief_propagation(dataclasses.replace(model, log_tables=tables))
    assert found.problems == Problem.COARSE
    assert belief_propagation(two_nodes(-1e8, -2.0, 0.0)).converged


def test_a_traced_nan_has_a_status():
    found = jax.jit(lambda beta: belief_propagation(jaxmc.ising((3, 3)), beta))(np.nan)
    assert found.problems == Problem.INVALID


@pytest.mark.parametrize(
    "options",
    [{"damping": 1.0}, {"iterations": 0}, {"tolerance": -1.0}, {"start": np.ones(3)}],
    ids=lambda options: next(iter(options)),
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        belief_propagation(jaxmc.ising((3, 3)), **options)
