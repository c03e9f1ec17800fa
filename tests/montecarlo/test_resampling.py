import functools

import jax
import numpy as np
import pytest

from jaxmc.montecarlo import resample
from tests.montecarlo.densities import KEY, assert_mean, keys

METHODS = ["systematic", "stratified", "multinomial"]
WEIGHTS = np.array([0, 0.31, 0.02, 0, 1.7, 0.9, 0.004, 2.2, 0.5, 0])
SAMPLES, RUNS = 13, 20_000
EXPECTED = SAMPLES * WEIGHTS / WEIGHTS.sum()


def log(weights):
    with np.errstate(divide="ignore"):
        return np.log(weights)


@functools.cache
def counts(method):
    one_run = functools.partial(resample, samples=SAMPLES, method=method)
    indices = jax.jit(jax.vmap(one_run, (0, None)))(keys(RUNS), log(WEIGHTS) + 200)
    return (np.asarray(indices)[..., None] == np.arange(len(WEIGHTS))).sum(axis=1)


@pytest.mark.parametrize("method", METHODS)
def test_counts_are_unbiased_and_a_zero_is_never_picked(method):
    assert_mean(counts(method), EXPECTED)
    assert not counts(method)[:, WEIGHTS == 0].any()


@pytest.mark.parametrize(("method", "bound"), [("systematic", 1), ("stratified", 2)])
def test_counts_stay_near_their_expectations(method, bound):
    assert bound - 1 < np.abs(counts(method) - EXPECTED).max() < bound


def test_multinomial_counts_have_the_binomial_variance():
    assert_mean((counts("multinomial") - EXPECTED) ** 2, EXPECTED * (1 - EXPECTED / SAMPLES))


def test_a_million_weights_keep_the_systematic_bound():
    log_weights = np.random.default_rng(0).normal(size=10**6).astype(np.float32)
    log_weights[::7] = -np.inf
    weights = np.exp(log_weights.astype(np.float64))
    found = np.bincount(resample(KEY, log_weights), minlength=len(weights))
    assert np.abs(found - len(weights) * weights / weights.sum()).max() < 1 + 1e-4
    assert not found[::7].any()


def test_weights_too_small_to_move_a_float32_sum_are_still_drawn():
    # Each small weight is under 2^-24 of the first, and there are more than 2^24 draws.
    small, samples = 2**10, 2**24 + 2**20
    found = np.bincount(resample(KEY, log([1] + [2.0**-25] * small), samples=samples))[1:]
    assert found.max() == 1
    assert abs(found.sum() - samples * small / (2**25 + small)) < 1


@pytest.mark.parametrize(
    ("log_weights", "message"),
    [
        ([-np.inf] * 3, "every weight is zero"),
        ([0, np.nan, 0], r"got nan at \[1\]"),
        ([0, 0, np.inf], r"got inf at \[2\]"),
    ],
)
def test_unusable_weights_raise_or_give_minus_one(log_weights, message):
    with pytest.raises(ValueError, match=message):
        resample(KEY, log_weights)
    assert jax.jit(resample)(KEY, np.array(log_weights)).tolist() == [-1] * 3


def test_float64_keeps_the_counts():
    with jax.enable_x64():
        assert resample(KEY, log([2, 0, 1, 3]), samples=6).tolist() == [0, 0, 2, 3, 3, 3]


@pytest.mark.parametrize(
    ("log_weights", "options", "message"),
    [
        ([], {}, "non-empty vector"),
        ([[0.0]], {}, "non-empty vector"),
        ([0.0], {"method": "residual"}, "method must be one of"),
        ([0.0], {"samples": 0}, "samples must be at least 1"),
    ],
)
def test_bad_arguments_are_named(log_weights, options, message):
    with pytest.raises(ValueError, match=message):
        resample(KEY, log_weights, **options)
