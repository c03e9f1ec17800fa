"""A function of many draws, a batch at a time, so that its temporaries stay small."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.support.summation import Sum

_BATCH_ENTRIES = 2**21
_LARGEST_BATCH = 2**14


def batch_size(function: Callable[[Array], Any], count: int) -> int:
    """How many indices to take at once, from the largest array that one of them needs."""
    widest = _widest(jax.make_jaxpr(function)(jnp.int32(0)).jaxpr)
    most = max(1, min(_BATCH_ENTRIES // widest, _LARGEST_BATCH))
    return math.ceil(count / math.ceil(count / most))


def empty_rows(function: Callable[[Array], Any], *count: int) -> Any:
    """Zeros like the function's result, after any leading axes."""
    one = jax.eval_shape(function, jnp.int32(0))
    return jax.tree.map(lambda leaf: jnp.zeros((*count, *leaf.shape), leaf.dtype), one)


def take(rows: Any, indices: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[indices], rows)


def map_indices(function: Callable[[Array], Any], count: int) -> Any:
    """`function(index)` for each index below `count`, stacked."""
    size = batch_size(function, count)
    offsets = jnp.arange(size, dtype=jnp.int32)
    if size == count:
        return jax.vmap(function)(offsets)

    def write(number: Array, rows: Any) -> Any:
        # The last batch overlaps the one before, which spares compiling a shorter one.
        start = jnp.minimum(number * size, count - size).astype(jnp.int32)
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            rows,
            jax.vmap(function)(start + offsets),
        )

    return jax.lax.fori_loop(0, math.ceil(count / size), write, empty_rows(function, count))


def sum_indices(function: Callable[[Array], Any], count: int) -> Any:
    """The sum of `function(index)`, a pytree of floats, over the indices below `count`."""
    size = batch_size(function, count)
    zeros, structure = jax.tree.flatten(empty_rows(function))

    def term(index: Array) -> list[Array]:
        leaves = jax.tree.leaves(function(jnp.minimum(index, count - 1)))
        return [jnp.where(index < count, leaf, 0) for leaf in leaves]

    def add(number: Array, sums: list[Sum]) -> list[Sum]:
        terms = jax.vmap(term)((number * size + jnp.arange(size)).astype(jnp.int32))
        return [total.add(each.sum(axis=0)) for total, each in zip(sums, terms, strict=True)]

    sums = jax.lax.fori_loop(0, math.ceil(count / size), add, [Sum(zero, zero) for zero in zeros])
    return jax.tree.unflatten(structure, [each.total for each in sums])


def _widest(jaxpr: Any) -> int:
    sizes = [1]
    for equation in jaxpr.eqns:
        sizes += [math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars]
        inner = jax.tree.leaves(list(equation.params.values()))
        sizes += [_widest(each) for each in inner if hasattr(each, "eqns")]
    return max(sizes)
