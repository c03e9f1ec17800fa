"""A process gives the same state however it is driven, and takes its parameters sweep by sweep."""

import ast
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest

import jaxmc
from jaxmc.runtime.budget import Budget, Pacer
from jaxmc.runtime.loop import Driver, Process


class Position(NamedTuple):
    sweep: jax.Array
    value: jax.Array


class Horner(Process):
    """Evaluates the digits of a schedule in base 3, so that any slip in their order shows."""

    digits: jax.Array

    def inputs(self, constants, state):
        return self.digits[state.sweep]

    def step(self, constants, state, inputs):
        return Position(state.sweep + 1, 3 * state.value + inputs)


DIGITS = "201120221001"
PROCESS = Horner(jnp.array([*map(int, DIGITS), 0]))


def driver(budget, process=PROCESS):
    return Driver(process, Position(jnp.int32(0), jnp.int32(0)), budget, updates=10)


@pytest.mark.parametrize("chunk", [1, 5, 12])
def test_chunks_follow_the_schedule(chunk, monkeypatch):
    monkeypatch.setattr(Pacer, "next_steps", lambda self, remaining: min(remaining, chunk))
    running = driver(Budget())
    running.advance(12)
    assert (running.state.value, running.sweeps, running.budget.spent) == (int(DIGITS, 3), 12, 120)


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
        for function in ast.walk(ast.parse(path.read_text())):
            if isinstance(function, ast.FunctionDef) and path.parent.name != "kernels":
                calls = (node.func for node in ast.walk(function) if isinstance(node, ast.Call))
                names = {call.attr for call in calls if isinstance(call, ast.Attribute)}
                if names & {"scan", "fori_loop", "while_loop"} and names & {"sweep", "step"}:
                    looping.add(function.name)
    assert looping == {"run_sweeps"}
