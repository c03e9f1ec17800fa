import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.montecarlo import Problem, StateSpaceModel, particle_filter
from tests.montecarlo import series
from tests.montecarlo.densities import KEY, assert_mean, keys
from tests.montecarlo.series import HIDDEN_MARKOV, LINEAR, READINGS, STEPS, SYMBOLS, kalman

pytestmark = pytest.mark.slow

RUNS, FEW, MANY = 64, 128, 2048
GAPS = np.isin(np.arange(STEPS), [0, 4, 5, STEPS - 1])
WITH_GAPS = np.where(GAPS, np.nan, READINGS)


@functools.partial(jax.jit, static_argnames=("particles", "guided"))
def linear_runs(readings, threshold, particles, guided):
    guides = {
        "proposal": series.optimal_proposal,
        "initial_proposal": series.optimal_initial_proposal,
        "resampling": "stratified",
    }
    options = {"particles": particles, "threshold": threshold} | (guides if guided else {})
    return jax.vmap(lambda key: particle_filter(key, LINEAR, readings, **options))(keys(RUNS))


@jax.jit
def hidden_markov_runs(symbols, missing):
    def run(key):
        one_hot = functools.partial(jax.nn.one_hot, num_classes=3)
        options = {"missing": missing, "summary": one_hot, "resampling": "multinomial"}
        return particle_filter(key, HIDDEN_MARKOV, symbols, particles=1024, **options)

    return jax.vmap(run)(keys(RUNS))


def one_run(readings, **options):
    return particle_filter(KEY, LINEAR, readings, particles=FEW, history=True, **options)


def assert_exact(result, means, log_likelihood):
    assert np.all(result.converged)
    assert_mean(result.means, means)
    assert_mean(np.exp(np.asarray(result.log_likelihood) - log_likelihood), 1)


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("threshold", [0.5, 1.0])
@pytest.mark.parametrize("readings", [READINGS, WITH_GAPS], ids=["whole", "gaps"])
def test_agrees_with_the_kalman_filter(readings, threshold, guided):
    result = linear_runs(readings, threshold, MANY, guided)
    assert_exact(result, *kalman(readings))
    assert not np.asarray(result.step_log_likelihoods)[:, np.isnan(readings)].any()


@pytest.mark.parametrize("missing", [np.zeros(STEPS, bool), GAPS], ids=["whole", "gaps"])
def test_agrees_with_the_forward_algorithm(missing):
    result = hidden_markov_runs(np.where(missing, 3, SYMBOLS), missing)
    assert_exact(result, *series.forward(SYMBOLS, missing))


def test_errors_fall_as_the_root_of_the_particles():
    few, many = (linear_runs(READINGS, 0.5, particles, False) for particles in (FEW, MANY))
    for name, exact in zip(["means", "log_likelihood"], kalman(READINGS), strict=True):
        squares = np.array([np.asarray(getattr(each, name)) - exact for each in (few, many)]) ** 2
        by_run = squares.reshape(2, RUNS, -1).mean(axis=2)
        assert_mean(FEW * by_run[0] - MANY * by_run[1], 0)


def test_the_optimal_proposal_lowers_the_error():
    plain, guided = (linear_runs(READINGS, 0.5, MANY, guided) for guided in (False, True))
    assert np.std(guided.log_likelihood) < np.std(plain.log_likelihood)
    np.testing.assert_allclose(guided.effective_sample_size[:, 0], MANY, rtol=1e-4)


@pytest.mark.parametrize("threshold", [0.0, 0.5, 1.0])
def test_a_step_resamples_when_the_one_before_fell_below_the_threshold(threshold):
    result = linear_runs(WITH_GAPS, threshold, MANY, False)
    resampled, sizes = np.asarray(result.resampled), np.asarray(result.effective_sample_size)
    expected = (sizes < threshold * MANY) | (threshold == 1)
    np.testing.assert_array_equal(resampled[:, 1:], expected[:, :-1])
    assert not resampled[:, 0].any()


def test_history_holds_each_steps_cloud_and_its_parents():
    result = jax.device_get(one_run(READINGS))
    states, log_weights, ancestors = result.history
    np.testing.assert_allclose((np.exp(log_weights) * states).sum(axis=1), result.means, atol=1e-5)
    np.testing.assert_array_equal(states[-1], result.particles)
    np.testing.assert_array_equal((ancestors != np.arange(FEW)).any(axis=1), result.resampled)
    parents = np.take_along_axis(states[:-1], ancestors[1:], axis=1)
    noise = states[1:] - series.predicted(parents, np.arange(1, STEPS)[:, None])
    assert_mean(noise.ravel() ** 2, series.SPREAD**2)
    assert f"{result.log_likelihood:.6g}" in repr(result)


def test_an_outlier_warns_with_its_step():
    with pytest.warns(jaxmc.JaxmcWarning, match="at step 11 the effective sample size fell"):
        one_run(np.append(READINGS[:-1], 30))


def test_an_impossible_observation_raises_or_sets_a_status():
    with pytest.raises(ValueError, match="at step 11 every weight is zero"):
        one_run(np.append(READINGS[:-1], np.inf))
    result = hidden_markov_runs(np.where(np.arange(STEPS) == 7, 3, SYMBOLS), GAPS)
    np.testing.assert_array_equal(result.problems, Problem.NO_WEIGHT)
    np.testing.assert_array_equal(result.failed_step, 7)
    np.testing.assert_array_equal(result.log_likelihood, -np.inf)
    assert np.isfinite(np.asarray(result.means)[:, :7]).all()


def test_series_of_pytrees_under_vmap_in_float64_have_their_own_gaps_and_status():
    model = StateSpaceModel(
        initial=lambda key: {"count": 0, "place": jnp.zeros(2)},
        transition=lambda key, old, time: jax.tree.map(lambda leaf: leaf + 1, old),
        observation_log_density=lambda seen, state, time: -seen["cost"].sum() * state["count"],
    )
    costs = np.ones((3, 4, 2))
    costs[1, 2], costs[2, 2, 0] = np.nan, np.nan
    with jax.enable_x64():
        run = functools.partial(particle_filter, KEY, model, particles=16)
        result = jax.device_get(jax.jit(jax.vmap(run))({"cost": costs}))
    np.testing.assert_allclose(result.log_likelihood[:2], [-12, -8], rtol=1e-12)
    np.testing.assert_allclose(result.means["place"][1, :, 0], range(4), rtol=1e-12)
    assert result.problems.tolist() == [0, 0, Problem.NOT_FINITE]
    assert "first [2]: at step 2 a log density is NaN" in result.notes[0]


def test_a_nan_density_raises():
    model = dataclasses.replace(LINEAR, observation_log_density=lambda seen, *_: jnp.log(seen))
    with pytest.raises(ValueError, match="at step 4 a log density is NaN"):
        particle_filter(KEY, model, READINGS, particles=16)


def with_states(initial, transition):
    return dataclasses.replace(LINEAR, initial=lambda _: initial, transition=lambda *_: transition)


@pytest.mark.parametrize(
    ("model", "observations", "options", "error", "message"),
    [
        (jaxmc.ising((2, 2)), READINGS, {}, TypeError, "must be a StateSpaceModel"),
        (LINEAR, [], {}, ValueError, "at least one step"),
        (LINEAR, (READINGS, READINGS[1:]), {}, ValueError, "one row for each step"),
        (LINEAR, np.ones((3, 2)), {}, ValueError, "must return one number"),
        (LINEAR, READINGS, {"missing": [2, 3]}, ValueError, "one boolean for each"),
        (LINEAR, READINGS, {"threshold": 50}, ValueError, "threshold must be a share"),
        (LINEAR, READINGS, {"resampling": "residual"}, ValueError, "resampling must be one of"),
        (HIDDEN_MARKOV, SYMBOLS, {"proposal": max}, ValueError, "transition_log_density"),
        (with_states(0, 0.5), READINGS, {}, TypeError, "a state like initial's"),
        (with_states(True, 2), READINGS, {}, TypeError, "a state like initial's"),
    ],
)
def test_bad_arguments_are_named(model, observations, options, error, message):
    with pytest.raises(error, match=message):
        particle_filter(KEY, model, observations, particles=16, **options)
