"""Logic and counting on words whose 32 bits, or lanes, belong to 32 chains."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from jaxmc.kernels.tiles import gather_rows

LANES = 32
NONE, ALL = np.uint32(0), np.uint32(2**32 - 1)
_MOST_UNROLLED = 4


def pack(bits: Bool[Array, " lanes *shape"]) -> UInt32[Array, "*shape"]:
    return jnp.sum(bits.astype(jnp.uint32) << _lane_numbers(bits.ndim - 1), 0, dtype=jnp.uint32)


def unpack(words: UInt32[Array, "*shape"]) -> Int[Array, " lanes *shape"]:
    return ((words[None] >> _lane_numbers(words.ndim)) & np.uint32(1)).astype(jnp.int32)


def select(mask: Any, if_set: Any, otherwise: Any) -> Array:
    return (mask & if_set) | (~mask & otherwise)


def any_of(words: UInt32[Array, "..."], axes: int = 1) -> Array:
    """Or together the first `axes` axes."""
    words = words.reshape(-1, *words.shape[axes:])
    return jax.lax.reduce(words, NONE, jax.lax.bitwise_or, (0,))


def clauses_hold(state: UInt32[Array, " rows"], rows: Int[Array, "clauses width *shape"]) -> Array:
    """The lanes in which every clause has a true literal."""
    if rows.shape[0] * rows.shape[1] > _MOST_UNROLLED:
        return ~any_of(~any_of(gather_rows(state, jnp.moveaxis(rows, 1, 0))))
    clauses = ([gather_rows(state, literal) for literal in clause] for clause in rows)
    return functools.reduce(operator.and_, (functools.reduce(operator.or_, c) for c in clauses))


def any_set(words: UInt32[Array, " rows"], rows: Int[Array, "clauses width *shape"]) -> Array:
    """The lanes in which any of these rows is set."""
    return clauses_hold(words, rows.reshape(1, -1, *rows.shape[2:]))


def count(words: UInt32[Array, " terms *shape"]) -> Int[Array, " lanes *shape"]:
    """How many of a power of two terms have each lane set, added in all lanes at once."""
    digits = words[None]
    while digits.shape[1] > 1:
        # Without the barrier, XLA would compute every level again for each digit of the next.
        first, second = jnp.split(jax.lax.optimization_barrier(digits), 2, axis=1)
        sums, carry = [], jnp.zeros_like(first[0])
        for one, other in zip(first, second, strict=True):
            sums.append(one ^ other ^ carry)
            carry = select(one ^ other, carry, one)
        digits = jnp.stack([*sums, carry])
    digits = jax.lax.optimization_barrier(digits[:, 0])
    return functools.reduce(operator.or_, (unpack(d) << place for place, d in enumerate(digits)))


def _lane_numbers(rank: int) -> np.ndarray:
    return np.arange(LANES, dtype=np.uint32).reshape(-1, *(1,) * rank)
