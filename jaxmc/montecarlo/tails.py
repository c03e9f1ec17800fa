"""The Pareto k-hat of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# Past this the weights have no variance, so a standard error means nothing. The customary 0.7 is
# for Pareto-smoothed weights, and these are raw.
LARGEST_SAFE_SHAPE = 0.5
_SHORTEST_TAIL = 5
_PRIOR_SHAPE, _PRIOR_COUNT = 0.5, 10
# A Pareto tail of shape 0.5 has its 10 largest weights within a factor of 1.5 once in 200 runs.
_CROWD, _CROWD_RATIO = 10, 1.5


class Tail(NamedTuple):
    shape: Float[Array, ""]
    is_heavy: Bool[Array, ""]


def fit_tail(log_weights: Float[Array, " samples"]) -> Tail:
    """Fit a generalised Pareto distribution to the largest weights.

    The shape is +inf if there are too few samples to fit, and -inf if ties leave no tail.
    """
    samples = len(log_weights)
    length = math.ceil(min(samples / 5, 3 * math.sqrt(samples)))
    if length < _SHORTEST_TAIL:
        return Tail(jnp.asarray(jnp.inf, float), jnp.asarray(False))
    largest = jax.lax.top_k(jax.lax.stop_gradient(log_weights), length + 1)[0]
    # XLA would merge the slices below into top_k's own, and then sort all of the weights.
    largest = jax.lax.optimization_barrier(largest)
    rounding = 16 * jnp.finfo(largest.dtype).eps * (1 + jnp.abs(largest[0]))
    top, cutoff = largest[:-1] - largest[0], largest[-1] - largest[0]
    count = jnp.sum(top > cutoff + rounding)
    # Discrete weights tie at the cutoff. A level stands for the weights around it, so the tail
    # then begins halfway to the next one.
    cutoff = jnp.where(count < length, (cutoff + top[count - 1]) / 2, cutoff)
    excesses = jnp.maximum(jnp.exp(top) - jnp.exp(cutoff), 1e-30)
    shape = _zhang_stephens(jnp.where(jnp.arange(length) < count, excesses, 0.0), count)
    shape = jnp.where(count >= _SHORTEST_TAIL, shape, -jnp.inf)
    # The fit has no scale, so it also finds heavy tails in weights that crowd under a ceiling.
    has_ceiling = top[min(_CROWD, length) - 1] > -math.log(_CROWD_RATIO)
    return Tail(shape, (shape > LARGEST_SAFE_SHAPE) & ~has_ceiling)


def _zhang_stephens(excesses: Float[Array, " length"], count: Int[Array, ""]) -> Array:
    """The shape at the posterior mean of shape / scale, from `count` falling excesses, then 0s."""

    def shape_at(rate: Array) -> Array:
        return jnp.log1p(rate * excesses).sum() / count

    points = 30 + math.isqrt(len(excesses))
    quartile = excesses[count - (count + 2) // 4]
    spread = jnp.sqrt(points / (jnp.arange(points) + 0.5)) - 1
    rates = spread / (3 * quartile) - 1 / excesses[0]
    shapes = jax.vmap(shape_at)(rates)
    # Tied excesses can put a rate at exactly 0, where the distribution is exponential.
    scales = jnp.where(shapes == 0, excesses.sum() / count, shapes / rates)
    posterior = jax.nn.softmax(-count * (jnp.log(scales) + shapes))
    shape = shape_at(jnp.sum(posterior * rates))
    return (count * shape + _PRIOR_COUNT * _PRIOR_SHAPE) / (count + _PRIOR_COUNT)
