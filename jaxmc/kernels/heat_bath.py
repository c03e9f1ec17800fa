"""The heat-bath rule: draws from one variable's conditional, elementwise over sites and chains.

Annealing also needs the change in a conditional's log normaliser. The plain difference of two logs
would lose a small change in float32, so it is computed directly.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.kernels.random_bits import UNIFORM_BITS
from jaxmc.support.xla import on_cpu

Candidate: TypeAlias = int | Array
"""A state: an integer where the loop over states is unrolled, and otherwise its counter."""
_Carry = TypeVar("_Carry")

MOST_UNROLLED_STATES = 8
# How strongly a chain that is still outside the support prefers to break fewer factors.
VIOLATION_PENALTY = 2.0


def threshold(log_odds: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Round sigmoid(log_odds) to a multiple of 2^-24, the same way for either sign.

    NumPy log odds stay on the host, where float64 finds the nearest multiple.
    """
    xp, scale = np if isinstance(log_odds, np.ndarray) else jnp, 2.0**UNIFORM_BITS
    with np.errstate(over="ignore"):
        minority = xp.round(scale / (1 + xp.exp(xp.abs(log_odds))))
    return xp.where(log_odds < 0, minority, scale - minority) / scale


def bernoulli(log_odds: Array, uniform: Array) -> Bool[Array, "*shape"]:
    """Draw true with the probability sigmoid(log_odds)."""
    return uniform < threshold(log_odds)


def where_infeasible(infeasible: Array, search: Callable[[], Array], inside: Array) -> Array:
    """Return `search()` for the chains outside the support, and `inside` for the rest.

    A CPU skips the search if no chain needs it. An accelerator would wait for the host to branch.
    """

    def both() -> Array:
        return jnp.where(infeasible, search(), inside)

    return jax.lax.cond(infeasible.any(), both, lambda: inside) if on_cpu() else both()


def fold_states(
    states: int, step: Callable[[Candidate, _Carry], _Carry], initial: _Carry
) -> _Carry:
    """Run `lax.fori_loop` over the states, unrolled if they are few."""
    if states > MOST_UNROLLED_STATES:
        return jax.lax.fori_loop(0, states, step, initial)
    for state in range(states):
        initial = step(state, initial)
    return initial


def categorical(
    logit: Callable[[Candidate], Array], states: int, uniform: Array
) -> Int[Array, "*shape"]:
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

    def advance(state: Candidate, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        below, chosen = carry
        weight = jnp.exp(logit(state) - largest)
        reached = (below <= target) & (weight > 0)
        return below + weight, jnp.where(reached, jnp.asarray(state, jnp.int32), chosen)

    return fold(advance, (zeros, zeros.astype(jnp.int32)))[1]


def log_cosh_difference(before: Array, change: Array) -> Array:
    """Compute ln cosh(before + change) - ln cosh(before)."""
    after = before + change
    old, new = jnp.abs(before), jnp.abs(after)
    growth = jnp.where(
        (before < 0) == (after < 0), jnp.where(after < 0, -change, change), new - old
    )
    size, minority = jnp.abs(growth), jnp.exp(-2 * jnp.minimum(old, new))
    difference = size + jnp.log1p(minority * jnp.expm1(-2 * size) / (1 + minority))
    return jnp.where(growth < 0, -difference, difference)


def log_sum_exp_difference(
    before: Callable[[Candidate], Array], change: Callable[[Candidate], Array], states: int
) -> Array:
    """Compute ln sum exp(before + change) - ln sum exp(before). `before` may be -inf."""
    zeros = jnp.zeros(jnp.broadcast_shapes(before(0).shape, change(0).shape))
    fold = functools.partial(fold_states, states)

    def most(value: Callable[[Candidate], Array]) -> Array:
        return fold(lambda state, so_far: jnp.maximum(so_far, value(state)), zeros - jnp.inf)

    def total(value: Callable[[Candidate], Array]) -> Array:
        return fold(lambda state, so_far: so_far + value(state), zeros)

    old_top = most(before)

    def old(state: Candidate) -> Array:
        return before(state) - old_top

    old_sum, new_top = total(lambda s: jnp.exp(old(s))), most(lambda s: old(s) + change(s))
    small = jnp.log1p(total(lambda s: jnp.exp(old(s)) * jnp.expm1(change(s))) / old_sum)
    large = new_top + jnp.log(total(lambda s: jnp.exp(old(s) + change(s) - new_top)) / old_sum)
    return jnp.where(most(lambda s: jnp.abs(change(s))) < 1, small, large)
