"""However a run is cut up, its states are the same, and stopping early loses nothing."""

import itertools

import jax
import jax.extend
import numpy as np
import pytest

import jaxmc
from jaxmc.runtime import loop, sharding
from jaxmc.runtime.budget import Pacer
from tests.sampling.cases import BETAS, CHAINS, FREE_SPINS, KEY, LazyRefresh, sample_torus

THINNED = {"sweeps": 60, "warmup": 20, "thin": 7}


def assert_same_run(run, expected):
    np.testing.assert_array_equal(run.spins, expected.spins)
    np.testing.assert_array_equal(run.draws, expected.draws)
    assert (run.sweeps, run.state.sweep) == (expected.sweeps, expected.state.sweep)
    for row, expected_row in zip(run.summary().rows, expected.summary().rows, strict=True):
        assert row == pytest.approx(expected_row, rel=1e-3)


@pytest.fixture
def ten_sweep_chunks(monkeypatch):
    monkeypatch.setattr(Pacer, "next_steps", lambda self, remaining: min(remaining, 10))


def interrupt_chunk(monkeypatch, number):
    run_chunk, calls = loop.map_on_threads, itertools.count(1)

    def interrupted(function, parts):
        results = run_chunk(function, parts)
        if next(calls) == number:
            raise KeyboardInterrupt
        return results

    monkeypatch.setattr(loop, "map_on_threads", interrupted)


def test_a_run_under_jit_equals_one_on_the_host():
    staged = jax.jit(lambda key, beta: sample_torus(key, beta=beta, **THINNED))
    assert_same_run(staged(KEY, np.array(BETAS)), sample_torus(**THINNED))


def test_a_traced_state_continues_as_a_concrete_one_does():
    def go_on(start):
        return jaxmc.sample(KEY, FREE_SPINS, [1.0, 2.0], start=start, kernel=LazyRefresh(0.001))

    state = go_on("hot").state
    staged, plain = jax.jit(lambda state: go_on(state).state)(state), go_on(state).state
    np.testing.assert_array_equal(staged.spins, plain.spins)
    assert staged.sweep == plain.sweep == 2200


def test_chunk_sizes_do_not_matter(monkeypatch):
    monkeypatch.setattr(Pacer, "next_steps", lambda self, remaining: remaining)
    whole, sizes = sample_torus(**THINNED), itertools.cycle([1, 3, 2])
    monkeypatch.setattr(Pacer, "next_steps", lambda self, left: min(left, next(sizes)))
    assert_same_run(sample_torus(**THINNED), whole)


def test_splitting_chains_over_threads_does_not_matter(monkeypatch):
    whole = sample_torus(**THINNED)
    monkeypatch.setattr(sharding, "usable_cores", lambda: 4)
    monkeypatch.setattr(sharding, "_FEWEST_UPDATES_PER_THREAD", 1)
    run_chunk, counts = loop.map_on_threads, set()

    def counted(function, parts):
        counts.add(len(parts))
        return run_chunk(function, parts)

    monkeypatch.setattr(loop, "map_on_threads", counted)
    assert_same_run(sample_torus(**THINNED), whole)
    assert counts == {4}


def test_continuing_from_a_state_equals_one_long_run():
    first = sample_torus(sweeps=13, warmup=4)
    second = sample_torus(sweeps=13, start=first.state, chains=None)
    np.testing.assert_array_equal(second.spins, sample_torus(sweeps=30, warmup=0).spins)
    assert second.state.sweep == 30


def test_continuing_with_the_same_key_never_reuses_random_bits():
    # At beta 0 a sweep's spins are its random bits, so a reused sweep would appear twice.
    options = {**THINNED, "beta": (0.0, 0.0, 0.0), "warmup": 0}
    first = sample_torus(**options)
    second = sample_torus(start=first.state, **options)
    sweeps = np.moveaxis(np.concatenate([first.draws, second.draws], axis=2), 2, 0)
    assert len(np.unique(sweeps, axis=0)) == len(sweeps)


def test_sweep_numbers_run_past_2_to_the_31():
    late, early = (
        sample_torus(start=jaxmc.State(np.ones((4, 4)), sweep), sweeps=10) for sweep in (2**31, 0)
    )
    assert int(late.state.sweep) == 2**31 + 10
    assert (late.spins != early.spins).any()


def test_each_draw_is_the_state_after_another_thin_sweeps():
    draws = np.asarray(sample_torus(**THINNED).draws)
    assert draws.shape == (len(BETAS), CHAINS, 8, 4, 4)
    for index in range(8):
        shorter = sample_torus(sweeps=7 * (index + 1), warmup=20)
        np.testing.assert_array_equal(draws[:, :, index], shorter.spins)
    assert shorter.draws is None


@pytest.mark.usefixtures("ten_sweep_chunks")
def test_an_interrupt_keeps_every_finished_chunk(monkeypatch):
    whole, shorter = sample_torus(**THINNED), sample_torus(sweeps=30, warmup=20)
    interrupt_chunk(monkeypatch, 6)
    with pytest.warns(jaxmc.JaxmcWarning, match="interrupt, with 30 of 60 sweeps measured;"):
        run = sample_torus(**THINNED)
    assert (run.stopped_by, whole.stopped_by, run.sweeps) == ("interrupt", None, 30)
    np.testing.assert_allclose(run.energy, shorter.energy, rtol=1e-5)
    np.testing.assert_allclose(run.energy_error, shorter.energy_error, rtol=1e-3)
    np.testing.assert_array_equal(run.draws, np.asarray(whole.draws)[:, :, :4])
    np.testing.assert_array_equal(sample_torus(start=run.state, sweeps=30).spins, whole.spins)


@pytest.mark.usefixtures("ten_sweep_chunks")
def test_an_interrupt_during_warm_up_reports_no_measurements(monkeypatch):
    interrupt_chunk(monkeypatch, 2)
    with pytest.warns(jaxmc.JaxmcWarning, match="0 of 60 sweeps measured after 10 of 20 warm-up"):
        run = sample_torus(**THINNED)
    assert (run.sweeps, run.state.sweep, run.draws.shape[2]) == (0, 10, 0)
    assert np.isnan(run.energy).all()
    assert not run.converged.any()
    assert "over 0 sweeps" in repr(run)


@pytest.mark.usefixtures("ten_sweep_chunks")
def test_a_time_limit_that_has_passed_still_measures_one_chunk():
    with pytest.warns(jaxmc.JaxmcWarning, match="time_limit, with 10 of 500 .* 10 of 200"):
        run = sample_torus(sweeps=500, time_limit=1e-9)
    assert run.stopped_by == "time_limit"
    assert run.notes[-1].startswith("stopped by time_limit")
    assert_same_run(run, sample_torus(sweeps=10, warmup=10))


def test_a_generous_time_limit_changes_nothing():
    assert_same_run(sample_torus(time_limit=1e6), sample_torus())


def test_progress_goes_to_standard_error_and_only_where_it_is_wanted(capsys):
    sample_torus()
    assert capsys.readouterr() == ("", "")
    sample_torus(progress=True)
    output, errors = capsys.readouterr()
    assert output == ""
    assert "sampling" in errors


def test_memory_does_not_grow_with_the_number_of_sweeps():
    def entries(jaxpr):
        own = sum(out.aval.size for equation in jaxpr.eqns for out in equation.outvars)
        return own + sum(map(entries, jax.extend.core.subjaxprs(jaxpr)))

    def program_entries(sweeps, **options):
        return entries(jax.make_jaxpr(lambda: sample_torus(sweeps=sweeps, **options))().jaxpr)

    assert program_entries(10**9) == program_entries(100) < program_entries(100, thin=1)
