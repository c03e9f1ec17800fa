import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.partition.mixing import Coalescence
from jaxmc.partition.reduction import reduce_model
from jaxmc.runtime.budget import Budget
from tests.partition.test_mixing import operator_norm, sweep_matrix

GRID = jaxmc.ising((3, 3), periodic=False)


@pytest.fixture
def coalescer():
    model = reduce_model(GRID, GRID.factors()).model
    return Coalescence.for_model(
        model, 512, np.random.default_rng(0), Budget(None, None, "max_updates")
    )


def test_lambda_and_the_burn_in_bound_the_true_ones(coalescer):
    matrix, law = sweep_matrix(GRID, 0.44, [0, 2, 4, 6, 8, 1, 3, 5, 7])
    norm = operator_norm(matrix, law)
    assert norm == pytest.approx(0.8668, abs=1e-4)
    for beta in (0.44, -0.44):
        proofs = [coalescer.mixing(beta, sweeps, delta=1e-3) for sweeps in (2, 8, 16, 16, 64)]
        # Past 0.95 the paired products count a bound as weak.
        assert norm <= min(proof.norm for proof in proofs) < 0.95
    for distance in (0.1, 1e-6):
        after = np.linalg.matrix_power(matrix, min(proof.burn_in(distance) for proof in proofs))
        assert np.abs(after - law).sum(axis=1).max() / 2 <= distance


@pytest.mark.parametrize("apart", [0, 7, 511])
def test_the_chance_of_staying_apart_is_bounded_at_the_level_asked(coalescer, apart):
    coalescer.run = lambda beta, sweeps: (None, np.arange(512) >= apart)
    chance = coalescer.mixing(0.44, 10, delta=0.01).norm ** 20
    assert stats.binom.cdf(apart, 512, chance) == pytest.approx(0.01)


def test_chains_that_never_meet_prove_nothing(coalescer):
    assert coalescer.probe(20.0, limit=50) is None
    with pytest.raises(jaxmc.IntractableError, match="no bounding chains met"):
        coalescer.mixing(20.0, 50, delta=0.05)


def test_a_probe_forecasts_when_most_chains_have_met(coalescer):
    times = coalescer.probe(0.44, limit=1000)
    assert times.half < times.most < times.every
    assert coalescer.run(0.44, times.half // 2)[1].mean() < 0.5
    assert coalescer.run(0.44, times.sweeps_for(1e-3))[1].mean() > 0.99
