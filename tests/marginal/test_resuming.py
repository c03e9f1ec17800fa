"""`marginals` goes on from its checkpoint, and survives Ctrl-C in any phase."""

import functools
import importlib
import shutil

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.marginal import estimator, exact
from jaxmc.marginal.result import MarginalProblem
from jaxmc.montecarlo.bounded_importance import batch_size
from jaxmc.montecarlo.cutset import CutsetGibbs
from jaxmc.runtime.budget import Budget
from jaxmc.runtime.checkpoint import read_archive
from jaxmc.runtime.loop import Driver
from jaxmc.symmetry.orbits import unsearched
from tests.marginal.cases import assert_within_errors, network
from tests.stopping import NO_TIME, assert_identical, ctrl_c, in_chunks, on_call, until_finished

KEY = jax.random.key(0)
RING = jaxmc.ising(6, 0.2, 0.1)
CHAINS = {"method": "gibbs", "chains": 16, "sweeps": 200, "warmup": 20, "start": "cold"}
VERB = importlib.import_module("jaxmc.marginal.marginals")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "marginals.ckpt"


def on_ring(**options):
    return jaxmc.marginals(KEY, RING, **CHAINS | options)


@pytest.mark.parametrize("cause", ["time_limit", "interrupt"])
def test_chains_and_their_restart_end_as_if_never_stopped(path, cause):
    *stopped, last = until_finished(functools.partial(on_ring, checkpoint=path), 100, cause)
    assert last.converged
    assert_identical(last, on_ring())
    assert not any(each.converged for each in stopped)
    assert stopped[-1].problems == MarginalProblem.UNCHECKED


@pytest.mark.slow
def test_markov_logic_resumes_with_every_observer_under_its_stored_name(path):
    model = network("Smokes(person)\n0.3 Smokes(x) <=> Smokes(y)", 3)
    options = CHAINS | {"start": "hot", "conditional": True, "joint": [(0, 1)]}
    call = functools.partial(jaxmc.marginals, KEY, model, **options)
    results = until_finished(functools.partial(call, checkpoint=path), 1000, "interrupt")
    assert_identical(results[-1], call())
    sections, names = zip(*(name.split("/") for name in read_archive(path)[1]), strict=True)
    roles = {section.rpartition(".")[0] for section in sections}
    assert roles == {"gibbs.main", "gibbs.settling0", "gibbs.restart0"}
    assert {"observers.4.first", "observers.4.moved", "observers.4.energy"} < set(names)


def test_sweeps_may_grow_and_only_the_new_ones_are_made(path):
    with in_chunks(10**6):
        on_ring(checkpoint=path)
    with in_chunks(10**6) as chunks:
        longer = on_ring(checkpoint=path, sweeps=400)
    assert chunks == [200, 200, 100]  # The new sweeps, and a longer restart with its warm-up.
    assert_identical(longer, on_ring(sweeps=400))


def test_work_under_other_orbits_is_not_resumed(path, monkeypatch):
    with monkeypatch.context() as patch, in_chunks(100, interrupt_at=1):
        patch.setattr(VERB, "find_group", lambda model, *_: unsearched(model.size))
        assert on_ring(checkpoint=path).orbits == RING.size
    assert_identical(on_ring(checkpoint=path), on_ring())


def test_auto_finishes_each_method_before_it_tries_the_next(path, monkeypatch):
    monkeypatch.setattr(VERB, "is_cheap", lambda *_: False)
    call = functools.partial(on_ring, method="auto", start="hot")
    results = until_finished(functools.partial(call, checkpoint=path), 100, "time_limit")
    assert {each.method for each in results} == {"gibbs"}
    assert_identical(results[-1], call())


@pytest.mark.parametrize(
    "change",
    [
        {"beta": 0.5},
        {"method": "auto"},
        {"chains": 32},
        {"kernel": "metropolis"},
        {"warmup": 30},
        {"start": "hot"},
        {"conditional": True},
        {"joint": [(0, 1)]},
        {"symmetry": [np.roll(np.arange(6), 1)]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_call_is_refused(path, change):
    with in_chunks(10):
        on_ring(checkpoint=path, time_limit=NO_TIME)
    before = path.read_bytes()
    with pytest.raises(jaxmc.CheckpointError, match=next(iter(change))):
        on_ring(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_checkpoint_is_refused_under_jit(path):
    with pytest.raises(ValueError, match="checkpoint needs the host"):
        jax.eval_shape(lambda key: jaxmc.marginals(key, RING, checkpoint=path), KEY)


def test_finished_betas_are_not_eliminated_again(path, monkeypatch):
    call = functools.partial(jaxmc.marginals, KEY, RING, [0.5, 1.0, 2.0], joint=[(0, 2)])
    expected, eliminate_until = call(), exact.eliminate_until
    # Each beta takes three eliminations.
    monkeypatch.setattr(exact, "eliminate_until", on_call(7, ctrl_c, eliminate_until))
    with in_chunks(1):
        assert call(checkpoint=path).converged.tolist() == [True, True, False]
        monkeypatch.setattr(exact, "eliminate_until", on_call(3, ctrl_c, eliminate_until))
        assert_identical(call(checkpoint=path), expected)


@pytest.mark.parametrize("ending", ["interrupt", "killed"])
def test_importance_sampling_keeps_its_draws(path, monkeypatch, ending):
    options = {"method": "importance", "chains": 4, "sweeps": batch_size(RING)}
    call = functools.partial(jaxmc.marginals, KEY, RING, **options)
    expected, allow, copy = call(), Budget.allow, path.with_suffix(".copy")
    event = ctrl_c if ending == "interrupt" else lambda: shutil.copy(path, copy)
    with in_chunks(1):
        monkeypatch.setattr(Budget, "allow", on_call(3, event, allow))
        call(checkpoint=path, checkpoint_every=NO_TIME)
        # At most two of the four batches are left.
        monkeypatch.setattr(Budget, "allow", on_call(2, ctrl_c, allow))
        found = call(checkpoint=path if ending == "interrupt" else copy)
    assert (found.stopped_by, found.sweeps, found.converged) == (None, expected.sweeps, True)
    np.testing.assert_array_equal(found.probabilities, expected.probabilities)


@pytest.mark.parametrize(
    ("method", "owner", "name"),
    [
        ("gibbs", VERB, "find_group"),
        ("auto", VERB, "is_cheap"),
        ("cutset", CutsetGibbs, "until"),
        ("gibbs", Driver, "compile"),
        ("bp", jaxmc.variational, "belief_propagation"),
    ],
)
def test_ctrl_c_before_any_result_gives_a_rough_one(monkeypatch, method, owner, name):
    monkeypatch.setattr(owner, name, ctrl_c)
    with in_chunks(1):
        found = on_ring(method=method, start="hot")
    assert (found.method, found.stopped_by, found.converged) == ("importance", "interrupt", False)
    assert_within_errors(found, eliminate(RING).marginals)


def test_ctrl_c_keeps_the_last_variational_iterations(monkeypatch):
    solve = on_call(2, ctrl_c, jaxmc.variational.belief_propagation)
    monkeypatch.setattr(jaxmc.variational, "belief_propagation", solve)
    with in_chunks(1):
        found = jaxmc.marginals(KEY, RING, method="bp", time_limit=1e6)
    assert (found.method, found.stopped_by, found.converged) == ("bp", "interrupt", False)


def test_ctrl_c_while_the_chains_are_judged_keeps_their_sweeps(monkeypatch):
    summarise = on_call(0, ctrl_c, estimator.summarise)
    monkeypatch.setattr(estimator, "summarise", summarise)
    with in_chunks(10**6):
        found = on_ring()
    assert (found.stopped_by, found.sweeps) == ("interrupt", 200)
    assert found.problems == MarginalProblem.UNCHECKED
