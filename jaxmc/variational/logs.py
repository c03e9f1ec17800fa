"""Arithmetic on logarithms in which -inf gives no NaN, in values or in derivatives."""

import functools
import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Axes: TypeAlias = int | tuple[int, ...]

_MOST_UNROLLED, _SHORTEST_UNROLLED_ROW = 8, 256


def finite_part(log_values: Array) -> Array:
    return jnp.where(jnp.isneginf(log_values), 0.0, log_values)


def fold(combine: Any, values: Array, axis: Axes) -> Array:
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
    """Shifted so that the largest along the first axis is 0, unless all are -inf."""
    return log_values - finite_part(fold(jnp.maximum, log_values, 0))


def log_sum_exp(log_values: Array, axis: Axes) -> Array:
    peak, _, total = _exponentials(log_values, axis)
    return jnp.squeeze(jnp.log(total) + peak, axis)


def normalised(log_values: Array, axis: Axes) -> Array:
    """Probabilities in proportion to the exponentials, or zeros where all are -inf."""
    _, weights, total = _exponentials(log_values, axis)
    return weights / total


def _exponentials(log_values: Array, axis: Axes) -> tuple[Array, Array, Array]:
    """The peak, the weights relative to it, and their total, or 1 where that is 0."""
    peak = jax.lax.stop_gradient(fold(jnp.maximum, log_values, axis))
    weights = jnp.exp(log_values - finite_part(peak))
    total = fold(jnp.add, weights, axis)
    return peak, weights, jnp.where(total == 0, 1.0, total)


def surprise(probabilities: Array) -> Array:
    """The terms -p log p of an entropy."""
    return -probabilities * jnp.log(jnp.where(probabilities > 0, probabilities, 1.0))


def total(arrays: Iterable[Array]) -> Float[Array, ""]:
    return sum((array.sum() for array in arrays), jnp.zeros(()))


def mean_log(beliefs: Iterable[Array], log_tables: Iterable[Any]) -> Float[Array, ""]:
    """The expected sum of the tables, under beliefs that give their zeros no weight."""
    return total(b * finite_part(table) for b, table in zip(beliefs, log_tables, strict=True))


def along(values: Float[Array, "states factors"], place: int, arity: int) -> Array:
    """One variable's values, shaped to broadcast against tables of shape (*states, factors)."""
    return jnp.expand_dims(values, other_axes(place, arity))


def other_axes(place: int, arity: int) -> tuple[int, ...]:
    return tuple(axis for axis in range(arity) if axis != place)
