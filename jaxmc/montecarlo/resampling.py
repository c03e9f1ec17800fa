"""Systematic, stratified and multinomial resampling (Douc, Cappé and Moulines, 2005).

Lay the weights end to end on [0, n), and pick the weight under each of n points. The points are k +
u for one uniform u (systematic), k + u_k (stratified), or independent (multinomial).

A float32 running sum of 10^6 weights cannot tell neighbours apart, and a float32 uniform has 2^23
values. So positions are in 64-bit fixed point, stored as two 32-bit words, where sums are exact and
a zero weight has no width.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxmc.montecarlo.weights import checked_log_weights, normalise
from jaxmc.support import checks
from jaxmc.support.pytree import is_traced
from jaxmc.support.xla import gather

METHODS = ("systematic", "stratified", "multinomial")
MOST_SAMPLES = 2**30
_WORD = 2.0**32


def resample(
    key: Array, log_weights: ArrayLike, *, samples: int | None = None, method: str = "systematic"
) -> Int[Array, " samples"]:
    """Draw indices, each expected `samples` times its share of the weight, and never a zero.

    Args:
        key: a JAX random key.
        log_weights: a vector, which need not be normalised; -inf is a weight of zero.
        samples: how many indices to draw; by default, as many as there are weights.
        method: "systematic" keeps each count within 1 of its expectation and "stratified" within
            2; both return sorted indices. "multinomial" draws them independently.

    Weights that are all zero, or hold NaN or +inf, raise `ValueError`. Under `jit` or `vmap` every
    index is -1 instead.

    >>> resample(jax.random.key(0), jnp.log(jnp.array([1, 0, 3])), samples=4).tolist()
    [0, 2, 2, 2]
    """
    key, log_weights = checks.key(key), checked_log_weights(log_weights, relative=True)
    count = checks.integer(
        "samples", len(log_weights) if samples is None else samples, maximum=MOST_SAMPLES
    )
    indices = draw_indices(key, log_weights, count, checks.choice("method", method, METHODS))
    if not is_traced(indices) and indices[0] < 0:
        values = np.asarray(log_weights)
        if (invalid := np.flatnonzero(~(values < np.inf))).size:
            raise ValueError(
                f"log_weights must be finite or -inf, got {values[invalid[0]]} at [{invalid[0]}]"
            )
        raise ValueError("log_weights are all -inf: every weight is zero, so none can be drawn")
    return indices


@functools.partial(jax.jit, static_argnames=("samples", "method"))
def draw_indices(
    key: Array, log_weights: Float[Array, " weights"], samples: int, method: str
) -> Int[Array, " samples"]:
    """Resample without checking the arguments. Unusable weights give -1 throughout."""
    normalised = normalise(jax.lax.stop_gradient(log_weights))
    points, length = _points(key, samples, method)
    widths = _Fixed.of(jnp.exp(normalised.log_shares) * length)
    ends = widths.running_sums()
    # Rounding leaves the total a little off `length`, so the points are stretched to match it.
    excess = _Fixed(ends.whole[-1] - length, ends.fraction[-1]).rounded()
    points = points.plus(_Fixed.of(points.rounded() * (excess / length)))
    has_width = (widths.whole > 0) | (widths.fraction > 0)
    first, last = has_width.argmax(), len(has_width) - 1 - has_width[::-1].argmax()
    indices = jnp.clip(_count_passed(ends, points), first, last)
    return jnp.where(normalised.problems == 0, indices, -1).astype(jnp.int32)


class _Fixed(NamedTuple):
    """The numbers whole + fraction / 2^32."""

    whole: Int[Array, "..."]
    fraction: UInt32[Array, "..."]

    @classmethod
    def of(cls, value: Array) -> "_Fixed":
        whole = jnp.floor(value)
        fraction = jnp.minimum(jnp.round((value - whole) * _WORD), _WORD - 256)
        return cls(whole.astype(jnp.int32), fraction.astype(jnp.uint32))

    def plus(self, other: "_Fixed") -> "_Fixed":
        fraction = self.fraction + other.fraction
        return _Fixed(self.whole + other.whole + (fraction < other.fraction), fraction)

    def running_sums(self) -> "_Fixed":
        fraction = jnp.cumsum(self.fraction, dtype=jnp.uint32)
        carries = fraction < self.fraction
        return _Fixed(jnp.cumsum(self.whole + carries, dtype=jnp.int32), fraction)

    def rounded(self) -> Array:
        return self.whole.astype(float) + self.fraction.astype(float) / _WORD


def _points(key: Array, samples: int, method: str) -> tuple[_Fixed, int]:
    """Draw points that cover [0, length) uniformly, and return that length too."""
    if method == "multinomial":
        high, low = jax.random.bits(key, (2, samples), jnp.uint32)
        return _Fixed((high >> 2).astype(jnp.int32), low), 2**30
    offsets = jax.random.bits(key, (samples if method == "stratified" else 1,), jnp.uint32)
    return _Fixed(jnp.arange(samples, dtype=jnp.int32), jnp.broadcast_to(offsets, samples)), samples


def _count_passed(ends: _Fixed, points: _Fixed) -> Int[Array, " samples"]:
    """Count the ends at or before each point, by bisection."""
    size = len(ends.whole)
    levels = size.bit_length()

    def halve(level: Array, passed: Array) -> Array:
        trial = jnp.minimum(passed + (1 << (levels - 1 - level)), size).astype(jnp.int32)
        whole, fraction = (gather(word, trial - 1) for word in ends)
        is_passed = jnp.where(
            whole == points.whole, fraction <= points.fraction, whole < points.whole
        )
        return jnp.where(is_passed, trial, passed)

    return jax.lax.fori_loop(0, levels, halve, jnp.zeros_like(points.whole))
