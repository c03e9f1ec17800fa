import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.sampling.state import hot_start
from tests.sampling.cases import FREE_SPINS, KEY, LazyRefresh

MODEL = FREE_SPINS.with_evidence({2: -1})


def first_spins(start):
    # This kernel never moves, so the last configurations are the first.
    run = jaxmc.sample(KEY, MODEL, [1.0, 2.0], start=start, kernel=LazyRefresh(0.0))
    assert (run.spins[..., 2] == -1).all()
    return np.delete(run.spins, 2, axis=-1)


def test_a_cold_start_is_ordered_apart_from_the_evidence():
    assert (first_spins("cold") == 1).all()


def test_a_hot_start_is_disordered_apart_from_the_evidence():
    spins = first_spins("hot")
    assert stats.binomtest(int((spins == 1).sum()), spins.size).pvalue > 1e-4
    assert (spins[0] != spins[1]).any()


@pytest.mark.parametrize("shape", [(6,), (32, 6), (2, 32, 6)])
def test_given_configurations_spread_over_betas_and_chains(shape):
    start = np.random.default_rng(0).choice([-1, 1], shape)
    expected = np.broadcast_to(np.delete(start, 2, axis=-1), (2, 32, 5))
    np.testing.assert_array_equal(first_spins(start.tolist()), expected)


@pytest.mark.parametrize(
    "model", [jaxmc.ising((2, 3)), jaxmc.potts(2, states=5), jaxmc.factor_graph([3, 1, 200], [])]
)
def test_a_hot_start_is_uniform_over_configurations(model):
    spins = jax.jit(hot_start)(model, jax.random.split(KEY, 20_000))
    states = model.states_of(np.asarray(spins)).reshape(-1, model.size)
    cells = np.ravel_multi_index(tuple(states.T), model.cardinalities)
    assert stats.chisquare(np.bincount(cells, minlength=model.cardinalities.prod())).pvalue > 1e-4
