import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.montecarlo import Problem, WeightedSamples
from tests.montecarlo.densities import KEY

COUNT = 40_001
POINTS = (np.arange(COUNT) + 0.5) / COUNT
diagnosed = jax.jit(WeightedSamples.of)


@pytest.mark.parametrize("shape", [-0.5, 0.1, 0.4, 0.6, 1.2])
def test_pareto_k_is_the_shape_of_a_pareto_tail(shape):
    result = diagnosed(POINTS, np.log(stats.genpareto(shape).ppf(POINTS)))
    assert result.pareto_k == pytest.approx(shape, abs=0.03)
    assert bool(result.problems & Problem.HEAVY_TAIL.value) == (shape > 0.5)


@pytest.mark.parametrize("levels", [[0.0], [0.0, -np.inf], [0.0] + [-np.inf] * 199, [0.0, -3, -9]])
def test_tied_weights_have_no_heavy_tail(levels):
    result = diagnosed(POINTS, np.resize(levels, COUNT))
    assert result.converged
    assert not np.isnan(result.pareto_k)


def test_few_effective_samples_warn():
    with pytest.warns(jaxmc.JaxmcWarning, match="fewer than 100 effective samples"):
        result = WeightedSamples.of(np.ones(1), [0.0])
    assert result.log_z_error == np.inf


def test_draws_without_weight_may_lie_where_the_function_is_undefined():
    result = WeightedSamples.of(2 * POINTS - 1, np.where(POINTS > 0.5, 0, -np.inf))
    found = result.expectation(jnp.sqrt)
    assert found.mean == pytest.approx(2 / 3, abs=1e-4)
    assert "0.6667 +/- 0.0017" in repr(found)
    with pytest.raises(ValueError, match="function returned NaN"):
        WeightedSamples.of(2 * POINTS - 1, np.zeros(COUNT)).expectation(jnp.sqrt)


def test_resampled_draws_follow_the_weights():
    draws = WeightedSamples.of({"x": POINTS}, np.log(POINTS)).resample(KEY, samples=1000)
    assert stats.kstest(np.asarray(draws["x"]), np.square).statistic < 0.0011


def test_each_run_of_a_batch_is_resampled_by_its_own_weights():
    log_weights = np.array([[0, -np.inf, -np.inf], [-np.inf, -np.inf, 0]])
    batch = jax.jit(jax.vmap(lambda each: WeightedSamples.of(jnp.arange(3), each)))(log_weights)
    assert batch.resample(KEY).tolist() == [[0, 0, 0], [2, 2, 2]]


def test_draws_must_match_the_weights():
    with pytest.raises(ValueError, match="a row for each of the 3 log_weights"):
        WeightedSamples.of(np.zeros(4), np.zeros(3))
