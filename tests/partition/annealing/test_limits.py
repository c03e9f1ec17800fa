"""Whatever ends the work early, the interval is valid and a note says what would tighten it."""

import itertools
import types

import numpy as np
import pytest

from jaxmc.montecarlo.confidence_sequence import LowerBound
from jaxmc.partition.ais_tuning import Batch, PathLengthController, VarianceForecast, run_batches
from jaxmc.runtime import sharding
from jaxmc.runtime.budget import Budget
from tests.partition.annealing.cases import anneal, assert_encloses, glass, spins, truth

pytestmark = pytest.mark.slow

EXACT = truth(glass(), 0.6)


def test_larger_budgets_give_narrower_intervals():
    widths = []
    for cap in (1, 3e5, 3e6):
        found = anneal(glass(), 0.6, epsilon=1e-3, max_updates=cap)
        assert_encloses(found, EXACT, "bounded")
        assert found.spin_updates <= cap
        assert "raise max_updates" in found.notes[-1]
        widths.append(found.upper - found.lower)
    assert widths[0] > widths[1] > widths[2]


def test_a_time_limit(monkeypatch):
    """The clock advances by one for each update."""
    allow, work = Budget.allow, []

    def counted(budget, steps, cost_each):
        work.append(cost_each * (allowed := allow(budget, steps, cost_each)))
        return allowed

    monkeypatch.setattr(Budget, "allow", counted)
    monkeypatch.setattr(sharding, "time", types.SimpleNamespace(perf_counter=lambda: sum(work)))
    found = anneal(glass(), 0.6, epsilon=1e-3, time_limit=3e6)
    assert_encloses(found, EXACT, "bounded")
    assert found.upper - found.lower < 1
    assert "raise time_limit" in found.notes[-1]


@pytest.mark.parametrize(("finished", "widest"), [(0, np.inf), (8, 0.5)])
def test_ctrl_c_keeps_the_finished_batches(finished, widest, monkeypatch):
    solve, calls = LowerBound._solve, itertools.count()

    def interrupted(bound):
        if next(calls) == finished:
            raise KeyboardInterrupt
        return solve(bound)

    monkeypatch.setattr(LowerBound, "_solve", interrupted)
    found = anneal(glass(), 0.6, epsilon=1e-3)
    assert_encloses(found, EXACT, "bounded")
    assert found.upper - found.lower < widest
    assert "stopped by interrupt" in found.notes[-1]


def test_a_cold_beta_is_given_up_and_starves_no_other():
    model, betas = spins(np.tile([1, 1, -1, 1, 1], 2), 0.0), [0.3, 20.0]
    found, exact = anneal(model, betas), truth(model, betas)
    assert found.status.tolist() == ["certified", "bounded"]
    assert np.all((found.lower <= exact) & (exact <= found.upper))
    assert exact[1] - found.lower[1] < 0.2
    assert "at beta 20: " in found.notes[0]
    assert "too cold" in found.notes[0]


def test_a_budget_too_small_for_a_whole_probe_still_gets_an_upper_bound():
    found = anneal(glass(), 0.6, epsilon=1e-3, max_updates=3.5e5)
    assert_encloses(found, EXACT, "bounded")
    assert found.upper - EXACT < 0.5


def test_bounds_that_cross_by_chance_start_again(monkeypatch):
    solve, calls = LowerBound._solve, itertools.count()
    monkeypatch.setattr(LowerBound, "_solve", lambda bound: solve(bound) + (next(calls) == 0))
    assert_encloses(anneal(glass(), 0.6, epsilon=0.02, max_updates=1e7), EXACT, "certified")


def test_bounds_that_cross_twice_end_the_work_and_say_so(monkeypatch):
    solve = LowerBound._solve
    monkeypatch.setattr(LowerBound, "_solve", lambda bound: solve(bound) + 0.5)
    found = anneal(glass(), 0.6, max_updates=1e7)
    assert_encloses(found, EXACT, "bounded")
    assert found.spin_updates < 1e6
    assert found.log_z == pytest.approx(EXACT, abs=0.3)
    assert ["crossed" in note for note in found.notes] == [True]


def test_a_budget_that_covers_the_job_does_not_sway_the_stakes():
    """Otherwise the machine's pace would change the answer under the default time limit."""
    outlook, stakes = (
        VarianceForecast(24.0, goal=0.05, confidence=3.7, usable_share=1.0, paths=128),
        [],
    )
    job = outlook.paths_needed(outlook.steps_wanted) / outlook.paths * outlook.steps_wanted

    def run(steps, affordable_paths):
        stakes.append(outlook.stake(steps, affordable_paths))

    for cap in (None, 2 * job, job / 2):
        proposals = iter([[Batch(PathLengthController(), outlook, 128, 0, 1, run, 1)], []])
        run_batches(proposals.__next__, Budget(None, cap, "max_updates"), str)
    assert stakes[0] == stakes[1] < stakes[2]
