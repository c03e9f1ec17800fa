import dataclasses

import numpy as np
import pytest
from scipy import stats

from jaxmc.exact import enumerate_configurations
from jaxmc.sampling.diagnostics import Problem
from jaxmc.sampling.ladder import Ladder
from tests.sampling.replay import made_up_run
from tests.sampling.studies import BETAS, COUPLINGS, average, first_run, mapped_run, ring

pytestmark = pytest.mark.slow


def leave_one_out(function, *columns):
    count = len(columns[0])
    left = function(*((x.sum(axis=0, dtype=float) - x) / (count - 1) for x in columns))
    return function(*(x.mean(axis=0) for x in columns)), left.std(axis=0) * np.sqrt(count - 1)


def test_each_realization_has_its_own_overlap_and_ground_state():
    run = mapped_run()
    overlap, best = run.observed["overlap"], run.observed["best"]
    for index, coupling in enumerate(COUPLINGS):
        exact = enumerate_configurations(ring(coupling), BETAS[1])
        products = exact.configurations.T * exact.probabilities @ exact.configurations
        miss = overlap.mean_square[index, 1] - np.mean(products**2)
        assert abs(miss) < 4.5 * overlap.mean_square_error[index, 1]
        spins = best.spins[index, 1]
        energies = [-coupling[0] @ (spins * np.roll(spins, -1)), run.lowest_energy[index, 1]]
        np.testing.assert_allclose(energies, exact.energies.min(), rtol=1e-5)
    np.testing.assert_array_equal(best.energy, run.lowest_energy)


def test_an_observer_that_is_not_converged_spoils_the_run():
    run = mapped_run()
    bits = run.observed["overlap"].problems
    assert bits.any()
    np.testing.assert_array_equal(run.problems & bits, bits)


def test_plain_quantities_get_their_mean_and_its_error():
    run, found = mapped_run(), average()
    for value, error, each in [
        (found.energy, found.energy_error, run.energy),
        (found.lowest_energy, found.lowest_energy_error, run.lowest_energy),
        (*found.observed["first"][:2], run.observed["first"].mean),
    ]:
        np.testing.assert_allclose([value, error], [each.mean(0), stats.sem(each)], atol=1e-5)
    assert set(found.observed) == {"overlap", "correlation", "first"}
    assert "and 12 realizations" in repr(found)


def test_the_cumulant_and_the_length_are_ratios_of_averages():
    each, found = mapped_run().observed, average().observed
    moments = each["overlap"].mean_square, each["overlap"].mean_fourth
    expected = leave_one_out(lambda square, fourth: (3 - fourth / square**2) / 2, *moments)
    binder = found["overlap"].binder, found["overlap"].binder_error
    np.testing.assert_allclose(binder, expected, rtol=1e-3)
    # On a ring of 6, 2 sin(k / 2) is 1.
    uniform, wave = each["correlation"].structure_factor[:, 1].mean(axis=0)
    assert found["correlation"].length[1] == pytest.approx(np.sqrt(uniform / wave - 1), rel=1e-4)


def test_it_is_converged_only_where_every_realization_is():
    problems = np.array([[0, 0], [0, Problem.DRIFT], [0, 0]], np.int32)
    run = made_up_run([[0.1, 0.2]] * 3, problems=problems, realizations=3)
    assert run.disorder_average().converged.tolist() == [True, False]
    summary = run.summary()
    assert [row["realization"] for row in summary.rows] == [0, 0, 1, 1, 2, 2]
    assert summary.notes[0].startswith("at beta 0.2, in realization 1: the chains were still")


def test_a_run_with_no_such_axis_is_refused():
    with pytest.raises(ValueError, match="needs a first axis of realizations"):
        first_run().disorder_average()
    with pytest.raises(ValueError, match="same betas"):
        dataclasses.replace(mapped_run(), beta=mapped_run().energy).disorder_average()
    with pytest.raises(ValueError, match="at least 2"):
        made_up_run([[0.1, 0.2]], realizations=1).disorder_average()


def test_the_summary_describes_a_ladder():
    rates = np.array([[0.5, 0.2], [0.4, 0.5]])
    ladder = Ladder(betas=np.ones((2, 3)), swap_rates=rates, round_trips=np.array([9, 7]))
    run = made_up_run([1.0, 1.0], realizations=2, tempering=ladder)
    line = "3 rungs, swap rate 0.20 at least and 0.40 on average, 7 round trips in the worst"
    assert line in repr(run)
    assert line in run._repr_html_()
