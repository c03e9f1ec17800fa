"""Fixed-point iterations: their derivatives, and how to fit one into a time limit.

If x = F(theta, x), the implicit function theorem gives (I - dF/dx) dx = (dF/dtheta) dtheta
(Christianson, 1994). So a derivative needs one linear solve, and no record of the iterations. An
objective that is stationary in x needs not even that, by the envelope theorem.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float, PyTree

from jaxmc.models import Model
from jaxmc.support.deadline import Deadline
from jaxmc.variational.logs import total
from jaxmc.variational.result import Problem

_KRYLOV_VECTORS = 30
_MOST_RESTARTS = 50
_LARGEST_RESIDUAL = 1e-2
_T = TypeVar("_T")
ITERATIONS = 1000
# A loop cannot be stopped, so it must be able to run slower than the one that was timed.
_SHARE_OF_TIME = 0.7
_STATES_PER_SECOND = 10**6


@jax.custom_jvp
def stationary_value(
    value: Float[Array, ""], log_tables: Sequence[Array], beliefs: Sequence[Array]
) -> Float[Array, ""]:
    """Return `value`, with d value / d log table = belief, by the envelope theorem."""
    return value


@stationary_value.defjvp
def _envelope(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    pairs = zip(primals[2], tangents[1], strict=True)
    return stationary_value(*primals), total(belief * change for belief, change in pairs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_point(update: Callable[[_T, Array], Array], parameters: _T, solution: Array) -> Array:
    """Return a `solution` of x = update(parameters, x), with implicit derivatives."""
    return solution


@fixed_point.defjvp
def _implicit(
    update: Callable[[_T, Array], Array], primals: tuple[_T, Array], tangents: tuple[_T, Array]
) -> tuple[Array, Array]:
    parameters, solution = primals[0], fixed_point(update, *primals)
    _, direct = jax.jvp(lambda changed: update(changed, solution), (parameters,), (tangents[0],))
    chex.assert_equal_shape([direct, solution])
    _, feedback = jax.linearize(lambda changed: update(parameters, changed), solution)
    return solution, jax.lax.custom_linear_solve(lambda x: x - feedback(x), direct, _solve, _solve)


def _solve(operator: Callable[[Array], Array], target: Array) -> Array:
    """Solve operator(x) = target by GMRES, since iterating diverges at an unstable fixed point."""
    # GMRES takes a vector that is small beside 1 for zero.
    scale = jnp.abs(target).max(initial=0)
    target /= jnp.where(scale == 0, 1.0, scale)
    found, _ = gmres(
        operator,
        target,
        tol=float(jnp.finfo(target.dtype).eps) ** 0.75,
        restart=_KRYLOV_VECTORS,
        maxiter=_MOST_RESTARTS,
        solve_method="incremental",
    )
    residual, size = (jnp.linalg.norm(each.ravel()) for each in (operator(found) - target, target))
    # A derivative has nowhere to carry a status, and a wrong number would be believed.
    return jnp.where(residual <= _LARGEST_RESIDUAL * size, scale * found, jnp.nan)


class Attempt(NamedTuple, Generic[_T]):
    """A result, and the most iterations that it was allowed."""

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
