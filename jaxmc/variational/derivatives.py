"""Derivatives at a fixed point, which need no record of the iterations that found it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float

from jaxmc.variational.logs import total

_KRYLOV_VECTORS = 30
_MOST_RESTARTS = 50
_LARGEST_RESIDUAL = 1e-2


@jax.custom_jvp
def stationary_value(
    value: Float[Array, ""], log_tables: Sequence[Array], beliefs: Sequence[Array]
) -> Float[Array, ""]:
    """`value`, whose gradient in the tables is the beliefs, by the envelope theorem."""
    return value


@stationary_value.defjvp
def _envelope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    pairs = zip(primals[2], tangents[1], strict=True)
    return stationary_value(*primals), total(belief * change for belief, change in pairs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_point(update: Callable[[Any, Array], Array], parameters: Any, solution: Array) -> Array:
    """A `solution` of x = update(parameters, x), with the implicit function's derivatives."""
    return solution


@fixed_point.defjvp
def _implicit(update: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters, solution = primals[0], fixed_point(update, *primals)
    _, push = jax.jvp(lambda changed: update(changed, solution), (parameters,), (tangents[0],))
    _, feedback = jax.linearize(lambda changed: update(parameters, changed), solution)
    return solution, jax.lax.custom_linear_solve(lambda x: x - feedback(x), push, _solve, _solve)


def _solve(operator: Callable[[Array], Array], target: Array) -> Array:
    """GMRES, since repeating the update diverges at an unstable fixed point."""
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
    miss, size = (jnp.linalg.norm(each.ravel()) for each in (operator(found) - target, target))
    # A derivative has nowhere to carry a status, and a wrong number would be believed.
    return jnp.where(miss <= _LARGEST_RESIDUAL * size, scale * found, jnp.nan)
