"""Sums that XLA runs well."""

import functools
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def sum_of_terms(terms: Iterable[Float[Array, "..."]], axes: Sequence[int]) -> Float[Array, "..."]:
    """Add equally shaped terms in one loop, then reduce.

    On a CPU the reduction would swallow the adds, and have every term written to memory first.
    Rounding to full precision changes nothing, but keeps the two apart.
    """
    total = functools.reduce(operator.add, terms)
    precision = jnp.finfo(total.dtype)
    return jax.lax.reduce_precision(total, precision.nexp, precision.nmant).sum(axes)
