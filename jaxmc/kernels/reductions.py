"""Reductions that steer what XLA fuses."""

import functools
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32


def sum_of_terms(terms: Iterable[Float[Array, "..."]], axes: Sequence[int]) -> Float[Array, "..."]:
    """Add equally shaped terms in one loop, then reduce.

    On a CPU the reduction would swallow the adds, and have every term written to memory first.
    Rounding to full precision changes nothing, but keeps the two apart.
    """
    total = functools.reduce(operator.add, terms)
    precision = jnp.finfo(total.dtype)
    return jax.lax.reduce_precision(total, precision.nexp, precision.nmant).sum(axes)


def copied(words: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """The same words in memory of their own, since a loop that reads what it writes is scalar.

    XLA fuses through `optimization_barrier`, but not through a reduction over windows of one.
    """
    ones = (1,) * words.ndim
    return jax.lax.reduce_window(words, np.uint32(0), jax.lax.bitwise_or, ones, ones, "VALID")
