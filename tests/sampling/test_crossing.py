import warnings

import numpy as np
import pytest

import jaxmc
from jaxmc import binder_crossing
from jaxmc.sampling.diagnostics import Problem
from jaxmc.sampling.ladder import Ladder
from tests.sampling.replay import cumulant_run, made_up_run

BETAS = np.linspace(0.431, 0.451, 9)
SMALL, LARGE = cumulant_run(16, BETAS), cumulant_run(32, BETAS)


def test_crossings_scatter_about_the_truth_as_their_errors_say():
    rng, trials = np.random.default_rng(0), 200
    with warnings.catch_warnings(action="ignore", category=jaxmc.JaxmcWarning):
        pairs = ([cumulant_run(size, BETAS, rng=rng) for size in (16, 32)] for _ in range(trials))
        beta, error, binder, binder_error, _ = np.transpose([binder_crossing(*p) for p in pairs])
    for scores in ((beta - 0.44) / error, (binder - 0.61) / binder_error):
        assert abs(scores.mean()) < 4.5 / np.sqrt(trials)
        assert abs(scores.std() - 1) < 4.5 / np.sqrt(2 * trials)


def test_more_points_shrink_the_error_unless_they_are_correlated():
    betas = np.linspace(0.431, 0.451, 36)
    ladder = Ladder(betas=betas, swap_rates=np.ones(35), round_trips=9)
    dense, tempered = (
        binder_crossing(*(cumulant_run(size, betas, tempering=each) for size in (16, 32)))
        for each in (None, ladder)
    )
    sparse = binder_crossing(SMALL, LARGE)
    assert dense.beta_error < 0.7 * sparse.beta_error < 0.7 * tempered.beta_error


def test_the_runs_may_have_different_betas_in_any_order():
    found = binder_crossing(SMALL, cumulant_run(32, np.linspace(0.447, 0.434, 6)))
    assert abs(found.beta - 0.44) < 0.3 * found.beta_error


@pytest.mark.parametrize(
    "runs",
    [
        (LARGE, SMALL),
        (SMALL, SMALL),
        [cumulant_run(size, BETAS + 0.02) for size in (16, 32)],
        [cumulant_run(size, BETAS, 0.1, np.random.default_rng(size)) for size in (16, 32)],
    ],
    ids=["swapped", "equal", "cold", "noise"],
)
def test_curves_that_do_not_clearly_cross_are_refused(runs):
    with pytest.raises(ValueError, match="do not cross between beta"):
        binder_crossing(*runs)


def test_a_coarse_grid_only_brackets_the_crossing():
    betas = np.linspace(0.395, 0.475, 5)
    with pytest.warns(jaxmc.JaxmcWarning, match="only bracketed"):
        found = binder_crossing(cumulant_run(32, betas), cumulant_run(64, betas))
    assert (found.beta, found.beta_error) == pytest.approx((0.445, 0.01))


def test_an_unconverged_point_is_named():
    stuck = cumulant_run(32, BETAS, problems=np.where(np.arange(9) == 4, Problem.DRIFT, 0))
    with pytest.warns(jaxmc.JaxmcWarning, match=r"not converged at beta 0\.441"):
        assert not binder_crossing(SMALL, stuck).converged


@pytest.mark.parametrize(
    ("error", "message", "arguments"),
    [
        (TypeError, "larger_run must be the result", (3,)),
        (ValueError, "3 or more", (made_up_run([0.4, 0.5]),)),
        (ValueError, "share a range", (cumulant_run(32, BETAS + 0.03),)),
        (ValueError, "disorder_average", (made_up_run(np.ones((2, 3))),)),
        (ValueError, "that smaller_run measured", (LARGE, "overlap.binder")),
    ],
)
def test_bad_arguments_are_named(error, message, arguments):
    with pytest.raises(error, match=message):
        binder_crossing(SMALL, *arguments)
