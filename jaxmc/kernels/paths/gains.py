"""How much one variable's log normaliser rises when its logits change a little.

The plain difference of two logs would lose the small change in float32.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.kernels.conditionals import fold_states


def spin_gain(before: Array, change: Array) -> Array:
    """ln cosh(before + change) - ln cosh(before)."""
    after = before + change
    old, new = jnp.abs(before), jnp.abs(after)
    growth = jnp.where(
        (before < 0) == (after < 0), jnp.where(after < 0, -change, change), new - old
    )
    size, minority = jnp.abs(growth), jnp.exp(-2 * jnp.minimum(old, new))
    gain = size + jnp.log1p(minority * jnp.expm1(-2 * size) / (1 + minority))
    return jnp.where(growth < 0, -gain, gain)


def state_gain(
    before: Callable[[Any], Array], change: Callable[[Any], Array], states: int
) -> Array:
    """ln sum exp(before + change) - ln sum exp(before). `before` may be -inf."""
    zeros = jnp.zeros(jnp.broadcast_shapes(before(0).shape, change(0).shape))
    fold = functools.partial(fold_states, states)

    def most(value: Callable[[Any], Array]) -> Array:
        return fold(lambda state, so_far: jnp.maximum(so_far, value(state)), zeros - jnp.inf)

    def total(value: Callable[[Any], Array]) -> Array:
        return fold(lambda state, so_far: so_far + value(state), zeros)

    old_top = most(before)

    def old(state: Any) -> Array:
        return before(state) - old_top

    old_sum, new_top = total(lambda s: jnp.exp(old(s))), most(lambda s: old(s) + change(s))
    small = jnp.log1p(total(lambda s: jnp.exp(old(s)) * jnp.expm1(change(s))) / old_sum)
    large = new_top + jnp.log(total(lambda s: jnp.exp(old(s) + change(s) - new_top)) / old_sum)
    return jnp.where(most(lambda s: jnp.abs(change(s))) < 1, small, large)
