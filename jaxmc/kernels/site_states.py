"""Signs, table look-ups and counts by each site's own state, in forms that XLA vectorises."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int, Integer

from jaxmc.kernels.heat_bath import MOST_UNROLLED_STATES, Candidate
from jaxmc.support.pytree import AnyArray
from jaxmc.support.xla import gather, sum_of_terms

_LARGEST_FLOAT32_COUNT = 2**24
_SIGN_BIT = np.uint32(2**31)


def spin_of(words: Integer[Array, "*shape"], bit: int | AnyArray = 0) -> Float32[Array, "*shape"]:
    """Give +1 where this bit is set, and -1 elsewhere.

    Moving the bit into a float's sign is faster than a selection. XLA would also turn a selection
    between J and -J into two arrays, and read both.
    """
    sign = words.astype(jnp.uint32) << jnp.asarray(31 - bit, jnp.uint32) & _SIGN_BIT
    return (sign ^ np.float32(-1).view(np.uint32)).view(jnp.float32)


def entry_of(tables: Float[Array, "states ..."], states: Candidate) -> Float[Array, "..."]:
    """Read each site's entry for its own one of `states`."""
    if isinstance(states, int):
        return tables[states]
    if len(tables) <= MOST_UNROLLED_STATES:
        entry = tables[0]
        for state in range(1, len(tables)):
            entry = jnp.where(states == state, tables[state], entry)
        return entry
    if tables.ndim == 1:
        return gather(tables, states)
    return jnp.take_along_axis(tables, states[None], axis=0, mode="clip")[0]


def count_later_states(
    lanes: Sequence[Int[Array, "outer *sites inner"]], states: int
) -> Int[Array, "states-1 words"]:
    """Count the sites in each state but the first, over all the lanes of one chain."""
    sites = lanes[0].shape[1:-1]
    axes = range(1, len(sites) + 1)

    def count(state: Array) -> Array:
        members = sum((lane == state).astype(jnp.int32) for lane in lanes)
        if len(lanes) * math.prod(sites) > _LARGEST_FLOAT32_COUNT:
            return jnp.sum(members, axes, jnp.int32)
        # A CPU reduces floats several times as fast as integers.
        return sum_of_terms([jnp.asarray(members, jnp.float32)], axes).astype(jnp.int32)

    counts = jax.vmap(count)(jnp.arange(1, states, dtype=jnp.int32))
    return counts.reshape(states - 1, lanes[0].shape[0] * lanes[0].shape[-1])


def with_first_state(
    later: Int[Array, "states-1 chains"], sites: int
) -> Int[Array, "states chains"]:
    """Complete the counts of all states but the first, which has the remaining sites."""
    return jnp.concatenate([sites - later.sum(axis=0, keepdims=True, dtype=later.dtype), later])
