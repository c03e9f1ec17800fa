"""The relative trace variance, which sets RelMeanEst's cost at high precision."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmc.support import checks


def relative_trace_variance(values: ArrayLike, length: int) -> Float[Array, ""]:
    """The variance of a function's mean over `length` consecutive steps, over its mean squared.

    It estimates Definition 2.1 of Haddadan, Zhuang, Cousins and Upfal. With `length=1` it is the
    relative variance, and for independent steps it falls as 1 / length.

    Args:
        values: the function along stationary chains, of shape (steps,) or (chains, steps).
        length: steps in a trace. Steps left over at the end of a chain are ignored.

    >>> round(float(relative_trace_variance([[1, 1, 3, 3], [1, 3, 3, 1]], length=2)), 4)
    0.1667
    """
    series = jnp.atleast_2d(jnp.asarray(checks.real_array("values", values)))
    if series.ndim != 2 or series.size < 2:
        raise ValueError(f"values must have shape (steps,) or (chains, steps), got {series.shape}")
    chains, steps = series.shape
    length = checks.integer("length", length, maximum=steps if chains > 1 else steps // 2)
    traces = series[:, : steps - steps % length].reshape(-1, length).mean(axis=1)
    return (traces / traces.mean()).var(ddof=1)
