"""Draws from one variable's conditional distribution, elementwise over sites and chains."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.kernels.random_bits import UNIFORM_BITS
from jaxmc.support.backend import on_cpu

MOST_UNROLLED_STATES = 8
# How strongly a chain that is still outside the support prefers to break fewer factors.
VIOLATION_PENALTY = 2.0


def threshold(log_odds: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """sigmoid(log_odds) rounded to a multiple of 2^-24, the same way for either sign.

    NumPy log odds stay on the host, where float64 finds the nearest multiple.
    """
    xp, scale = np if isinstance(log_odds, np.ndarray) else jnp, 2.0**UNIFORM_BITS
    with np.errstate(over="ignore"):
        minority = xp.round(scale / (1 + xp.exp(xp.abs(log_odds))))
    return xp.where(log_odds < 0, minority, scale - minority) / scale


def bernoulli(log_odds: Array, uniform: Array) -> Bool[Array, "*shape"]:
    return uniform < threshold(log_odds)


def searching_where_stranded(stranded: Array, search: Callable[[], Array], inside: Array) -> Array:
    """`search()` for the chains outside the support, and `inside` for the rest.

    A CPU skips the search if no chain needs it. An accelerator would wait for the host to branch.
    """

    def both() -> Array:
        return jnp.where(stranded, search(), inside)

    return jax.lax.cond(stranded.any(), both, lambda: inside) if on_cpu() else both()


def fold_states(states: int, step: Callable[[Any, Any], Any], initial: Any) -> Any:
    """`lax.fori_loop` over the states, unrolled if they are few."""
    if states > MOST_UNROLLED_STATES:
        return jax.lax.fori_loop(0, states, step, initial)
    for state in range(states):
        initial = step(state, initial)
    return initial


def categorical(logit: Callable[[Any], Array], states: int, uniform: Array) -> Int[Array, "*shape"]:
    """Invert the distribution function of softmax(logit(0), ..., logit(states - 1)).

    A state whose logit is -inf is never drawn.
    """
    if states == 2:
        return bernoulli(logit(1) - logit(0), uniform).astype(jnp.int32)

    fold = functools.partial(fold_states, states)
    first = logit(0)
    zeros = jnp.zeros(jnp.broadcast_shapes(first.shape, uniform.shape), first.dtype)
    largest = fold(lambda state, so_far: jnp.maximum(so_far, logit(state)), zeros - jnp.inf)
    target = uniform * fold(lambda state, total: total + jnp.exp(logit(state) - largest), zeros)

    def advance(state: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        below, chosen = carry
        weight = jnp.exp(logit(state) - largest)
        reached = (below <= target) & (weight > 0)
        return below + weight, jnp.where(reached, jnp.asarray(state, jnp.int32), chosen)

    return fold(advance, (zeros, zeros.astype(jnp.int32)))[1]
