"""Arithmetic on logarithms in which -inf gives no NaN, in values or in derivatives."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Axes: TypeAlias = int | tuple[int, ...]

_MOST_UNROLLED, _SHORTEST_UNROLLED_ROW = 8, 256


def finite_part(log_values: Array) -> Array:
    """Replace -inf by 0."""
    return jnp.where(jnp.isneginf(log_values), 0.0, log_values)


def fold(combine: Callable[[Array, Array], Array], values: Array, axis: Axes) -> Array:
    """Reduce with `jnp.add` or `jnp.maximum`, and keep the axes.

    Over a few long rows, elementwise operations are many times faster on a CPU than a reduction.
    """
    axes = (axis,) if isinstance(axis, int) else axis
    terms = math.prod(values.shape[each] for each in axes)
    if terms > _MOST_UNROLLED or values.size < terms * _SHORTEST_UNROLLED_ROW:
        return (jnp.sum if combine is jnp.add else jnp.max)(values, axes, keepdims=True)
    for each in axes:
        rows = (jax.lax.index_in_dim(values, row, each) for row in range(values.shape[each]))
        values = functools.reduce(combine, rows)
    return values


def below_peak(log_values: Array) -> Array:
    """Shift so that the largest value along the first axis is 0, unless all are -inf."""
    return log_values - finite_part(fold(jnp.maximum, log_values, 0))


def log_sum_exp(log_values: Array, axis: Axes) -> Array:
    """Compute log sum exp(log_values), which is -inf where all the terms are."""
    peak, _, total = _exponentials(log_values, axis)
    return jnp.squeeze(jnp.log(total) + peak, axis)


def normalised(log_values: Array, axis: Axes) -> Array:
    """Compute the softmax, which is zero where all the values are -inf."""
    _, weights, total = _exponentials(log_values, axis)
    return weights / total


def _exponentials(log_values: Array, axis: Axes) -> tuple[Array, Array, Array]:
    """Return the peak, the weights relative to it, and their total, or 1 where that is 0."""
    peak = jax.lax.stop_gradient(fold(jnp.maximum, log_values, axis))
    weights = jnp.exp(log_values - finite_part(peak))
    total = fold(jnp.add, weights, axis)
    return peak, weights, jnp.where(total == 0, 1.0, total)


def entropy_terms(probabilities: Array) -> Array:
    """Compute -p log p for each probability p, with 0 log 0 = 0."""
    return -probabilities * jnp.log(jnp.where(probabilities > 0, probabilities, 1.0))


def total(arrays: Iterable[Array]) -> Float[Array, ""]:
    """Sum every entry of every array."""
    return sum((array.sum() for array in arrays), jnp.zeros(()))


def mean_log(beliefs: Iterable[Array], log_tables: Iterable[Array]) -> Float[Array, ""]:
    """Compute sum(belief * log table), for beliefs that give the tables' zeros no weight."""
    return total(b * finite_part(table) for b, table in zip(beliefs, log_tables, strict=True))


def along(values: Float[Array, "states factors"], place: int, arity: int) -> Array:
    """Reshape one variable's values to broadcast against tables of shape (*states, factors)."""
    return jnp.expand_dims(values, other_axes(place, arity))


def other_axes(place: int, arity: int) -> tuple[int, ...]:
    """List the axes of a table of this arity, except the one at `place`."""
    return tuple(axis for axis in range(arity) if axis != place)
