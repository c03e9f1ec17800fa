import numpy as np
from scipy import special, stats

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.partition import tpa
from jaxmc.partition.interval import EnergyRange
from jaxmc.partition.tpa import Draws, PairedProblem
from jaxmc.runtime.budget import Budget

BETA = 0.3
MODEL = jaxmc.ising((3, 3), field=0.7, periodic=False)
RANGE = EnergyRange.of(MODEL.factors(), BETA)
LEVELS = tpa.shifted(BETA * enumerate_configurations(MODEL).energies, RANGE)


def drop(positions):
    """z(0) - z(position) for the shifted energy."""
    logs = special.logsumexp(-np.multiply.outer(positions, LEVELS), axis=-1)
    return np.log(len(LEVELS)) - logs


def test_with_exact_draws_the_points_are_a_poisson_process_in_log_z():
    random = np.random.default_rng(0)

    def draw(positions):
        noise = random.gumbel(size=(len(positions), len(LEVELS)))
        return LEVELS[np.argmax(noise - positions[:, None] * LEVELS, axis=1)]

    runs = [tpa.tpa_points(random, draw, runs=1) for _ in range(2000)]
    counts, mean = np.array([len(points) for points in runs]), drop(1.0)
    assert abs(counts.mean() - mean) < 4 * np.sqrt(mean / len(runs))
    assert abs(counts.var() - mean) < 4 * np.sqrt((mean + 2 * mean**2) / len(runs))
    assert stats.kstest(drop(np.concatenate(runs)) / mean, "uniform").pvalue > 1e-4


def test_batched_gibbs_runs_cut_log_z_into_equal_steps():
    random, budget = np.random.default_rng(0), Budget(None, None, "cap")
    schedule = Draws(PairedProblem(MODEL, BETA, RANGE), 20, random, budget).schedule()
    assert (schedule[0], schedule[-1]) == (0, 1)
    steps = np.diff(drop(schedule[1:-1])) * tpa.run_count(RANGE)
    assert len(steps) > 40
    assert stats.kstest(steps, stats.gamma(tpa.THINNING).cdf).pvalue > 1e-4
