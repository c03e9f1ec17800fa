"""The delete-one jackknife (Quenouille, Tukey), for any smooth function of means."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def pseudo_values(
    function: Callable[[Array], Array],
    means: Float[Array, "*inputs"],
    deviations: Float[Array, " samples *inputs"],
    count: Any,
) -> Float[Array, " samples *outputs"]:
    """Each sample's pseudo-value less `function(means)`. Their mean's error is the function's.

    That is (count - 1) times what the function loses when the sample is left out. In float32 the
    loss would drown in rounding, so it is found by integrating the slope and not by subtracting.
    """

    def slope(share: Array, deviation: Array) -> Array:
        place = means - share * deviation / (count - 1)
        return jax.jvp(function, (place,), (deviation,))[1]

    shares, weights = (jnp.asarray(x, means.dtype) for x in ((_NODES + 1) / 2, _WEIGHTS / 2))
    slopes = jax.vmap(jax.vmap(slope, (None, 0)), (0, None))(shares, deviations)
    return jnp.sum(slopes * weights.reshape(-1, *(1,) * (slopes.ndim - 1)), axis=0)


def mean_and_error(samples: Float[Array, " samples *shape"]) -> tuple[Array, Array]:
    """Over independent samples. For a plain mean the jackknife gives this very error."""
    samples = jnp.asarray(samples)
    # About the first sample, so that equal samples have no spread at all.
    origin = jnp.where(jnp.isfinite(samples[:1]), samples[:1], 0)
    excess = samples - origin
    error = excess.std(axis=0, ddof=1) / math.sqrt(len(samples))
    return origin[0] + excess.mean(axis=0), error


def jackknife(function: Callable[[Array], Array], samples: Array) -> tuple[Array, Array]:
    """A function of the means of independent samples, and its error."""
    means, _ = mean_and_error(samples)
    changes = pseudo_values(function, means, samples - means[None], len(samples))
    return function(means), mean_and_error(changes)[1]
