"""Four states to a 32-bit word, one in each byte, compared and counted all at once."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

LANES = 4
# The state of a site that does not exist. States leave each byte's top bit free for a carry.
ABSENT = 127

_ONES = np.uint32(0x01010101)


def in_every_lane(state: Any) -> Any:
    return _ONES * (np.uint32(state) if isinstance(state, int) else state.astype(jnp.uint32))


def lane_of(words: UInt32[Array, "*shape"], lane: int) -> Int[Array, "*shape"]:
    return ((words >> np.uint32(8 * lane)) & np.uint32(255)).astype(jnp.int32)


def join_lanes(lanes: Sequence[Array]) -> UInt32[Array, "*shape"]:
    parts = (each.astype(jnp.uint32) << np.uint32(8 * lane) for lane, each in enumerate(lanes))
    return functools.reduce(operator.or_, parts)


def differs(words: Array, others: Any) -> UInt32[Array, "*shape"]:
    """1 in each lane where the two hold different states, and 0 in the rest."""
    return (((words ^ others) + in_every_lane(ABSENT)) >> np.uint32(7)) & _ONES


def matches(words: Array, others: Any) -> UInt32[Array, "*shape"]:
    return differs(words, others) ^ _ONES


def total(terms: Iterable[Any]) -> Any:
    """The sum in each lane, which must stay below 256."""
    return functools.reduce(operator.add, terms, np.uint32(0))


def ones_less_zeros(words: Sequence[Array], lane: int) -> Int[Array, "*shape"]:
    """Of words that hold 0, 1 or `ABSENT`. Only the last has bit 1 set, and it has bit 0 too."""
    odd = total(each & _ONES for each in words)
    absent = total((each >> np.uint32(1)) & _ONES for each in words)
    return lane_of(odd + odd - absent, lane) - len(words)
