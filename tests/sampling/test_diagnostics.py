"""Errors and alarms, judged over many independent runs of a chain whose mixing is known."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.sampling.diagnostics import Problem
from tests.sampling.cases import FREE_SPINS, KEY, LazyRefresh, exact_observables, z_scores

pytestmark = pytest.mark.slow

RUNS, CHAINS, SWEEPS = 400, 16, 1000
SPREAD_TOLERANCE = 4.5 / np.sqrt(2 * RUNS)
# Starts drawn from the distribution itself need no warm-up, however slow the chain.
CHANCE_OF_UP = 1 / (1 + np.exp(-2 * FREE_SPINS.field))
SETTLED = np.where(np.random.default_rng(0).random((RUNS, CHAINS, 6)) < CHANCE_OF_UP, 1, -1)


@jax.jit
def _runs(rate, starts, beta):
    def one(key, start):
        options = {"sweeps": SWEEPS, "warmup": 0, "start": start, "kernel": LazyRefresh(rate)}
        return jaxmc.sample(key, FREE_SPINS, beta, **options)

    return jax.vmap(one)(jax.random.split(KEY, RUNS), starts)


def runs(rate, starts=SETTLED, beta=1.0):
    return jax.device_get(_runs(rate, starts, beta))


def has(run, problem):
    return run.problems & problem != 0


# At the last rate the correlation outlasts six batches.
@pytest.mark.parametrize("rate", [1.0, 0.2, 0.03, 0.01])
def test_estimates_are_unbiased_and_scatter_as_their_errors_say(rate):
    run = runs(rate)
    for name, exact in exact_observables(FREE_SPINS, 1.0).items():
        misses, errors = getattr(run, name) - exact, getattr(run, f"{name}_error")
        assert abs(misses.mean()) < 4.5 * stats.sem(misses), name
        assert abs(np.sqrt(np.mean(misses**2) / np.mean(errors**2)) - 1) < SPREAD_TOLERANCE, name


# Below 100 effective samples an error is itself so noisy that z has heavy tails. A run says so.
@pytest.mark.parametrize("rate", [1.0, 0.2, 0.03])
def test_z_scores_have_unit_spread(rate):
    for name, scores in z_scores(runs(rate), FREE_SPINS, 1.0).items():
        assert abs(scores.std() - 1) < SPREAD_TOLERANCE, name


@pytest.mark.parametrize("rate", [1.0, 0.2])
def test_well_mixed_runs_raise_false_alarms_less_than_once_in_a_thousand(rate):
    alarms = int((~runs(rate).converged).sum())
    assert stats.binomtest(alarms, RUNS, 1e-3, alternative="greater").pvalue > 1e-4


def test_the_effective_sample_size_follows_the_autocorrelation_time():
    # The energy is the slower quantity. One run's estimate is good to about a tenth.
    rate = 0.1
    expected = CHAINS * SWEEPS * rate / (2 - rate)
    assert np.median(runs(rate).effective_sample_size) == pytest.approx(expected, rel=0.1)


def test_slow_chains_disagree_and_have_few_samples():
    run = runs(0.002)
    assert has(run, Problem.CHAINS_DISAGREE).all()
    assert has(run, Problem.FEW_SAMPLES).all()


def test_chains_stuck_apart_disagree_and_count_as_one_sample_each():
    run = runs(0.0)
    energies = -SETTLED @ FREE_SPINS.field / FREE_SPINS.size
    assert has(run, Problem.CHAINS_DISAGREE).all()
    # The unfinished last batch, at most 1/32 of a run, is taken for new information.
    np.testing.assert_allclose(run.energy_error**2, stats.sem(energies, axis=1) ** 2, rtol=1 / 32)
    np.testing.assert_allclose(run.effective_sample_size, CHAINS, rtol=1 / 32)


def test_chains_stuck_together_are_frozen():
    assert has(runs(0.0, np.ones_like(SETTLED)), Problem.FROZEN).all()


def test_a_traced_beta_that_is_not_a_number_gives_no_answer():
    run = runs(1.0, beta=np.nan)
    assert has(run, Problem.NOT_FINITE).all()
    assert np.isnan(run.energy).all()


def test_many_unwarmed_chains_drift_where_r_hat_sees_nothing():
    worst = -np.sign(FREE_SPINS.field)
    options = {"chains": 1024, "start": worst, "kernel": LazyRefresh(0.2)}
    unwarmed = jaxmc.sample(KEY, FREE_SPINS, warmup=0, **options)
    assert z_scores(unwarmed, FREE_SPINS, 1.0)["energy"] > 4.5
    assert unwarmed.problems == Problem.DRIFT
    assert jaxmc.sample(KEY, FREE_SPINS, **options).converged


def test_one_chain_gets_errors_but_is_never_converged():
    run = jaxmc.sample(KEY, FREE_SPINS, chains=1, sweeps=10_000, kernel=LazyRefresh(0.5))
    assert run.problems == Problem.FEW_CHAINS
    assert abs(z_scores(run, FREE_SPINS, 1.0)["energy"]) < 4.5
