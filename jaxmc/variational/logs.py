"""Arithmetic on logarithms in which -inf gives no NaN, in values or in derivatives."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Axes: TypeAlias = int | tuple[int, ...]


def finite_part(log_values: Array) -> Array:
    return jnp.where(jnp.isneginf(log_values), 0.0, log_values)


def below_peak(log_values: Array) -> Array:
    """Shifted so that the largest along the first axis is 0, unless all are -inf."""
    return log_values - finite_part(log_values.max(axis=0, keepdims=True))


def log_sum_exp(log_values: Array, axis: Axes) -> Array:
    peak = jax.lax.stop_gradient(log_values.max(axis=axis, keepdims=True))
    total = jnp.exp(log_values - finite_part(peak)).sum(axis=axis)
    return jnp.log(jnp.where(total == 0, 1.0, total)) + peak.squeeze(axis)


def normalised(log_values: Array, axis: Axes) -> Array:
    """Probabilities in proportion to the exponentials, or zeros where all are -inf."""
    peak = jax.lax.stop_gradient(log_values.max(axis=axis, keepdims=True))
    weights = jnp.exp(log_values - finite_part(peak))
    total = weights.sum(axis=axis, keepdims=True)
    return weights / jnp.where(total == 0, 1.0, total)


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
