"""Checkpoints that 0.1.0 wrote open whole, and resume to the right answer.

Beside each is what the run that wrote it returned. Later sweeps may use other random bits.
"""

import json
import shutil

import numpy as np
import pytest

import jaxmc
from tests.releases.v0_1_0 import runs
from tests.releases.v0_1_0.record import HERE, read

ENERGIES = read("energies")
LONGER, ERRORS = 4000, 4.5
QUICK, OBSERVED = "packed_metropolis", "gibbs_packed_observers"


def cases(names):
    return [pytest.param(name, marks=[] if name == QUICK else pytest.mark.slow) for name in names]


def arrays_in(path):
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def stored(name, suffix):
    return arrays_in(HERE / "checkpoints" / f"{name}{suffix}")


def copied(name, folder):
    return shutil.copyfile(HERE / "checkpoints" / f"{name}.ckpt", folder / "run.ckpt")


def written(arrays, folder):
    with (folder / "run.ckpt").open("wb") as file:
        np.savez(file, **arrays)
    return folder / "run.ckpt"


def assert_correct(run, name, largest_error):
    exact, error = np.array(ENERGIES[name]), np.asarray(run.energy_error)
    assert run.energy.shape == exact.shape
    assert (np.abs(run.energy - exact) < ERRORS * error).all()
    assert (error < largest_error).all()  # Or a wrong answer would pass too.
    assert run.stopped_by is None


def assert_same_arrays_if_format_1(path, name):
    """Release 0.1.0 reads whatever calls itself format 1."""
    arrays = arrays_in(path)
    if json.loads(arrays["header"].tobytes())["format"] == 1:
        assert set(stored(name, ".ckpt")) <= set(arrays)


@pytest.mark.parametrize("name", cases(runs.FINISHED))
def test_a_finished_run_comes_back_and_goes_on(name, tmp_path):
    path, then = copied(name, tmp_path), stored(name, ".npz")
    runs.sample(name, path).to_npz(tmp_path / "now.npz", spins=True)
    now = arrays_in(tmp_path / "now.npz")
    for key, array in then.items():
        assert (now[key].shape, now[key].dtype.kind) == (array.shape, array.dtype.kind), key
        if array.dtype.kind == "f":  # The same sums, rounded in float32 by another program.
            np.testing.assert_allclose(now[key], array, rtol=1e-3, atol=1e-5, err_msg=key)
        else:
            np.testing.assert_array_equal(now[key], array, err_msg=key)

    longer = runs.sample(name, path, sweeps=LONGER)
    assert_correct(longer, name, then["energy_error"] / 2)  # From 20 times the sweeps.
    assert_same_arrays_if_format_1(path, name)
    assert longer.sweeps == LONGER
    if "draws" in then:
        axis = then["energy"].ndim + 1
        first = np.take(np.asarray(longer.draws), np.arange(then["draws"].shape[axis]), axis)
        np.testing.assert_array_equal(first, then["draws"])
    if "tempering.betas" in then:
        np.testing.assert_array_equal(longer.tempering.betas, then["tempering.betas"])
        assert longer.tempering.round_trips > then["tempering.round_trips"]
    if "observed.census.count" in then:
        assert (longer.observed["census"]["count"] == LONGER).all()


@pytest.mark.slow
def test_a_run_stopped_while_it_measured_keeps_its_trace_and_draws(tmp_path):
    name = "stopped_measuring"
    run, then = runs.sample(name, copied(name, tmp_path)), stored(name, ".npz")
    assert_correct(run, name, 0.01)
    assert 0 < then["sweeps"] < run.sweeps == 20_000
    np.testing.assert_array_equal(run.draws[:, : then["draws"].shape[1]], then["draws"])
    reached = then["observed.trace.sweep"] <= then["sweeps"]
    for quantity in "energy", "magnetization":
        now, before = getattr(run.observed["trace"], quantity), then[f"observed.trace.{quantity}"]
        np.testing.assert_array_equal(now[:, reached], before[:, reached])
        assert np.isfinite(now).all()


@pytest.mark.slow
def test_a_run_stopped_while_it_tuned_its_ladders_finishes(tmp_path):
    name = "stopped_tuning"
    path, before = copied(name, tmp_path), stored(name, ".ckpt")
    assert 0 < before["sweep"] < 640
    run = runs.sample(name, path)
    assert_correct(run, name, 0.01)
    assert_same_arrays_if_format_1(path, name)
    assert run.sweeps == 4000
    assert not np.array_equal(run.tempering.betas, stored(name, ".npz")["tempering.betas"])
    assert (run.tempering.round_trips > 4).all()


@pytest.mark.slow
def test_what_comes_back_is_read_and_not_sampled_again(tmp_path):
    arrays, then = stored(OBSERVED, ".ckpt"), stored(OBSERVED, ".npz")
    arrays |= {"spins": ~arrays["spins"], "draws": -arrays["draws"]}
    arrays["observers.0.0.shift"] += np.float32([1, 0, 0])
    arrays["observers.7.count"] += 5
    run = runs.sample(OBSERVED, written(arrays, tmp_path))
    np.testing.assert_array_equal(run.spins, -then["spins"])
    np.testing.assert_array_equal(run.draws, -then["draws"])
    np.testing.assert_allclose(run.energy, then["energy"] + 1, atol=1e-5)
    np.testing.assert_array_equal(run.observed["census"]["count"], [205, 205])


@pytest.mark.slow
@pytest.mark.parametrize("name", [OBSERVED, "tempering_tuned", "stopped_measuring"])
def test_every_stored_array_is_read(name, tmp_path):
    """These three have every name. An array that was passed over could have any shape."""
    arrays = stored(name, ".ckpt")
    for key in sorted(arrays.keys() - {"header"}):
        path = written(arrays | {key: np.zeros((1,) * 7, arrays[key].dtype)}, tmp_path)
        with pytest.raises(jaxmc.CheckpointError):
            runs.sample(name, path)
