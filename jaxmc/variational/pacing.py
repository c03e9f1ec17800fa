"""Fit an iteration that runs as one compiled loop into a time limit."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmc.models import Model
from jaxmc.support.deadline import Deadline
from jaxmc.variational.problems import Problem

_T = TypeVar("_T")

ITERATIONS = 1000
# A loop cannot be stopped, so it must be able to run slower than the one that was timed.
_SHARE_OF_TIME = 0.7
_STATES_PER_SECOND = 10**6


class Attempt(NamedTuple, Generic[_T]):
    found: _T
    iterations: int

    def is_cut_short(self, problems: jax.Array | np.ndarray | list[jax.Array]) -> bool:
        """Tell whether the iterations that were left out might have mended these `problems`."""
        unfinished = (Problem.UNSETTLED | Problem.INFEASIBLE).value
        return self.iterations < ITERATIONS and bool(np.any(np.asarray(problems) & unfinished))


def attempts(
    solve: Callable[[int], _T], model: Model, betas: int, deadline: Deadline
) -> Iterator[Attempt[_T]]:
    """Solve afresh with ever more iterations, as many as the pace of the last attempt allows.

    The count is an argument of the compiled program, so only the first attempt compiles. With time
    to spare, the third is the last, and gives what a call with no limit would.
    """
    if not deadline.is_set:
        yield Attempt(solve(ITERATIONS), ITERATIONS)
        return
    yield Attempt(jax.block_until_ready(solve(1)), 1)
    # Compiling may have used up the time, though a small model needs only a moment more.
    deadline = deadline.with_grace()
    if deadline.left() < betas * model.size * model.max_states / _STATES_PER_SECOND:
        return
    done, count = 1, 2
    while count > done:
        before = deadline.left()
        yield Attempt(jax.block_until_ready(solve(count)), count)
        after = deadline.left()
        affordable = _SHARE_OF_TIME * after * count / max(before - after, 1e-6)
        done, count = count, int(min(ITERATIONS, affordable))
