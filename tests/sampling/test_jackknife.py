import jax
import numpy as np
import pytest
from scipy import signal

import jaxmc
from jaxmc.sampling.diagnostics import jackknife
from jaxmc.sampling.observables import Thermodynamics
from tests.sampling.replay import fold, quick_jit


def ratio(means):
    return means[1] / means[0] ** 2


# With few samples the delta method is a tenth off. With many, float32 cannot see one left out.
@pytest.mark.parametrize(("count", "spread"), [(6, 1.0), (100_000, 0.01)])
def test_it_is_the_textbook_jackknife_even_in_float32(count, spread):
    samples = np.random.default_rng(0).lognormal(0, spread, (count, 2)).astype(np.float32)
    precise = samples.astype(np.float64)
    left_out = ratio(((precise.sum(axis=0) - precise) / (count - 1)).T)
    value, error = quick_jit(lambda x: jackknife(ratio, x))(samples)
    assert value == pytest.approx(ratio(precise.mean(axis=0)), rel=1e-5)
    assert error == pytest.approx(left_out.std() * np.sqrt(count - 1), rel=2e-3)


CHAINS, SWEEPS = 64, 4000
_fold = quick_jit(fold)


def report(memory):
    """For an energy whose autocorrelation at lag t is memory^t."""
    noise = np.random.default_rng(0).normal(size=(CHAINS, 2 * SWEEPS))
    energy = signal.lfilter([1], [1, -memory], noise)[:, SWEEPS:].astype(np.float32)
    numbers = np.broadcast_to(np.arange(SWEEPS, dtype=np.int32), energy.shape)
    snapshots = jaxmc.Snapshot(None, energy, None, np.ones_like(energy), numbers)
    return jax.device_get(_fold(Thermodynamics(1), snapshots)), energy


# A batch is 64 sweeps: far longer than the first time, and shorter than the last.
@pytest.mark.parametrize("memory", [-0.5, 0.0, 0.9, 0.99])
def test_the_autocorrelation_time_is_neither_floored_nor_cut_off_by_the_batches(memory):
    expected = 0.5 + memory / (1 - memory)
    # Sokal's variance of the estimate, for a window of 3 batches or 3 times, whichever is longer.
    error = np.sqrt(4 * 3 * max(64, expected) / (CHAINS * SWEEPS))
    assert report(memory)[0]["autocorrelation_time"] == pytest.approx(expected, rel=4.5 * error)


def test_a_time_that_the_run_is_too_short_to_measure_is_infinite():
    found, energy = report(0.9995)
    assert found["autocorrelation_time"] == np.inf
    assert found["lowest_energy"] == energy.min()
