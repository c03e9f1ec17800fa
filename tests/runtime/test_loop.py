"""A process gives the same state however it is driven, and takes its parameters sweep by sweep."""

import ast
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.runtime.budget import Budget, Pacer
from jaxmc.runtime.loop import BLOCK_LENGTH, Driver, Fixed, Process, run_sweeps
from jaxmc.runtime.sharding import Placement
from jaxmc.support.platforms import building_for


class Position(NamedTuple):
    sweep: jax.Array
    value: jax.Array
    digit_sum: jax.Array


class Horner(Process):
    """Evaluates the digits of a schedule in base 3, so that any slip in their order shows."""

    digits: jax.Array

    def inputs(self, constants, state, ahead):
        return self.digits[state.sweep + ahead]

    def step(self, constants, state, inputs):
        return state._replace(value=3 * state.value + inputs), inputs.astype(float)

    def tally(self, state, records, sweeps):
        return state._replace(sweep=state.sweep + sweeps, digit_sum=state.digit_sum + records.sum())


DIGITS = "201120221001"
PROCESS = Horner(jnp.array([*map(int, DIGITS), 0]))


def driver(budget, process=PROCESS):
    return Driver(process, Position(jnp.int32(0), jnp.int32(0), jnp.zeros(())), budget, updates=10)


@pytest.fixture(params=["cpu", "gpu"])
def either_form(request):
    with building_for(request.param):
        yield


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("chunk", [1, 5, 12])
def test_chunks_follow_the_schedule(chunk, monkeypatch):
    monkeypatch.setattr(Pacer, "next_steps", lambda self, remaining: min(remaining, chunk))
    running = driver(Budget())
    running.advance(12)
    assert (running.state.value, running.sweeps, running.budget.spent) == (int(DIGITS, 3), 12, 120)
    assert running.state.digit_sum == sum(map(int, DIGITS))


@pytest.mark.parametrize("sweeps", [99, 100, 101, 357])
def test_an_accelerators_blocks_and_their_rest_miss_no_sweep(sweeps):
    process = Horner(jnp.asarray(np.random.default_rng(0).integers(3, size=500), jnp.int32))
    first = driver(Budget()).state
    expected = jax.jit(run_sweeps)(process, sweeps, first)
    with building_for("gpu"):
        for count in sweeps, Fixed(sweeps):
            assert jax.jit(run_sweeps)(process, count, first) == expected


@pytest.mark.parametrize(("platform", "runs_ahead"), [("cpu", False), ("gpu", True)])
def test_only_an_accelerator_gets_a_chunk_before_the_last_has_ended(
    platform, runs_ahead, monkeypatch
):
    """The device is simulated: a sweep takes 0.1 ms, and the clock moves when the host waits."""
    clock, chunks, waited_for = [0.0], [], []

    def dispatch(self, sweeps):
        chunks.append(int(sweeps))
        return max(clock[0], self.state) + 1e-4 * sweeps  # The state is when it will be ready.

    def wait(ready_at):
        waited_for.append(ready_at)
        clock[0] = max(clock[0], ready_at)

    monkeypatch.setattr(Placement, "now", lambda self: clock[0])
    monkeypatch.setattr(Driver, "_compile_chunk", lambda self: dispatch)
    monkeypatch.setattr(Driver, "_run_chunk", dispatch)
    monkeypatch.setattr(jax, "block_until_ready", wait)
    with building_for(platform):
        running = Driver(PROCESS, 0.0, Budget(), updates=10**6)
        running.advance(30_000)
    ends = 1e-4 * np.cumsum(chunks)
    assert (sum(chunks), clock[0]) == (30_000, pytest.approx(3.0))
    assert max(chunks) <= 2000 < 1.1 * np.median(chunks)
    assert waited_for[-2] == pytest.approx(ends[-3 if runs_ahead else -2])
    assert not runs_ahead or not np.any(np.mod(chunks, BLOCK_LENGTH))


@pytest.mark.usefixtures("either_form")
def test_a_trace_follows_it_too():
    def value(process):
        running = driver(Budget(), process)
        running.for_each(running.advance, [2, 3, 4])
        running.advance(3)
        return running.state.value

    assert jax.jit(value)(PROCESS) == value(PROCESS) == int(DIGITS, 3)


def test_a_cap_keeps_the_sweeps_that_it_paid_for():
    running = driver(Budget(cap=75))
    with running.budget.until_spent():
        running.advance(12)
    assert (running.budget.ended_by, running.sweeps) == ("max_updates", 7)
    assert running.state.value == int(DIGITS[:7], 3)


def test_only_the_runtime_loops_over_sweeps():
    """Outside the kernels, no function that holds a compiled loop may sweep or step a process."""
    looping = set()
    for path in Path(jaxmc.__file__).parent.rglob("*.py"):
        module = ast.parse(path.read_text()).body
        methods = (each for node in module if isinstance(node, ast.ClassDef) for each in node.body)
        for function in (*module, *methods):
            if isinstance(function, ast.FunctionDef) and path.parent.name != "kernels":
                calls = (node.func for node in ast.walk(function) if isinstance(node, ast.Call))
                names = {call.attr for call in calls if isinstance(call, ast.Attribute)}
                if names & {"scan", "fori_loop", "while_loop"} and names & {"sweep", "step"}:
                    looping.add(function.name)
    assert looping == {"run_sweeps"}
