"""The heat-bath rule: draws from one variable's conditional, elementwise over sites and chains.

Annealing also needs the change in a conditional's log normaliser. The plain difference of two logs
would lose a small change in float32, so it is computed directly.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float32, Int

from jaxmc.kernels.random_bits import UNIFORM_BITS
from jaxmc.support.platforms import on_cpu

Candidate: TypeAlias = int | Array
"""A state: an integer where the loop over states is unrolled, and otherwise its counter."""
_Carry = TypeVar("_Carry")

MOST_UNROLLED_STATES = 8
# How strongly a chain that is still outside the support prefers to break fewer factors.
VIOLATION_PENALTY = 2.0
# The minimax polynomial for the relative error of 2^x on [-1/2, 1/2], lowest power first.
_EXP2_COEFFICIENTS = (1.0, 0.693147, 0.24022242, 0.055507336, 0.009671513, 0.0013264731)
# Odds beyond this power of two decide a draw whatever its uniform.
_DECISIVE_EXPONENT = 2 * UNIFORM_BITS
_MANTISSA_BITS = 23


@jax.jit  # Traced once for each shape.
def bernoulli(log_odds: Array, uniform: Array) -> Bool[Array, "*shape"]:
    """Draw true with the probability sigmoid(log_odds), by testing u exp(-log_odds) < 1 - u.

    Half a step is added to u on the left, so that infinite odds hold even where u is 0.
    """
    exponent = -math.log2(math.e) * log_odds.astype(jnp.float32)
    # Unlike `jnp.clip`, these spend nothing on passing a NaN on.
    exponent = jnp.where(exponent < _DECISIVE_EXPONENT, exponent, _DECISIVE_EXPONENT)
    exponent = jnp.where(exponent > -_DECISIVE_EXPONENT, exponent, -_DECISIVE_EXPONENT)
    return (uniform + 2.0 ** -(UNIFORM_BITS + 1)) * _exp2(exponent) < 1 - uniform


def where_infeasible(infeasible: Array, search: Callable[[], Array], inside: Array) -> Array:
    """Return `search()` for the chains outside the support, and `inside` for the rest.

    A CPU skips the search if no chain needs it. An accelerator would wait for the host to branch.
    """

    def both() -> Array:
        return jnp.where(infeasible, search(), inside)

    return jax.lax.cond(infeasible.any(), both, lambda: inside) if on_cpu() else both()


def fold_states(
    states: int, step: Callable[[Candidate, _Carry], _Carry], initial: _Carry
) -> _Carry:
    """Run `lax.fori_loop` over the states, unrolled if they are few."""
    if states > MOST_UNROLLED_STATES:
        return jax.lax.fori_loop(0, states, step, initial)
    for state in range(states):
        initial = step(state, initial)
    return initial


def categorical(
    logit: Callable[[Candidate], Array], states: int, uniform: Array
) -> Int[Array, "*shape"]:
    """Invert the distribution function of softmax(logit(0), ..., logit(states - 1)).

    A state whose logit is -inf is never drawn.
    """
    if states == 2:
        return bernoulli(logit(1) - logit(0), uniform).astype(jnp.int32)

    fold = functools.partial(fold_states, states)
    first = logit(0)
    zeros = jnp.zeros(jnp.broadcast_shapes(first.shape, uniform.shape), first.dtype)
    largest = fold(lambda state, so_far: jnp.maximum(so_far, logit(state)), zeros - jnp.inf)
    target = uniform * fold(lambda state, total: total + jnp.exp(logit(state) - largest), zeros)

    def advance(state: Candidate, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        below, chosen = carry
        weight = jnp.exp(logit(state) - largest)
        reached = (below <= target) & (weight > 0)
        return below + weight, jnp.where(reached, jnp.asarray(state, jnp.int32), chosen)

    return fold(advance, (zeros, zeros.astype(jnp.int32)))[1]


@jax.jit  # Traced once for each shape.
def log_cosh_difference(before: Array, change: Array) -> Array:
    """Compute ln cosh(before + change) - ln cosh(before)."""
    after = before + change
    old, new = jnp.abs(before), jnp.abs(after)
    growth = jnp.where(
        (before < 0) == (after < 0), jnp.where(after < 0, -change, change), new - old
    )
    size, minority = jnp.abs(growth), jnp.exp(-2 * jnp.minimum(old, new))
    difference = size + _log_growth(1 + minority, minority * jnp.expm1(-2 * size))
    return jnp.where(growth < 0, -difference, difference)


def log_sum_exp_difference(
    before: Callable[[Candidate], Array], change: Callable[[Candidate], Array], states: int
) -> Array:
    """Compute ln sum exp(before + change) - ln sum exp(before). `before` may be -inf."""
    if states == 2:
        first, second = change(0) / 2, change(1) / 2
        return first + second + log_cosh_difference((before(1) - before(0)) / 2, second - first)

    zeros = jnp.zeros(jnp.broadcast_shapes(before(0).shape, change(0).shape))
    fold = functools.partial(fold_states, states)

    def most(value: Callable[[Candidate], Array]) -> Array:
        return fold(lambda state, so_far: jnp.maximum(so_far, value(state)), zeros - jnp.inf)

    def total(value: Callable[[Candidate], Array]) -> Array:
        return fold(lambda state, so_far: so_far + value(state), zeros)

    old_top = most(before)

    def old(state: Candidate) -> Array:
        return before(state) - old_top

    old_sum, new_top = total(lambda s: jnp.exp(old(s))), most(lambda s: old(s) + change(s))
    small = _log_growth(old_sum, total(lambda s: jnp.exp(old(s)) * jnp.expm1(change(s))))
    large = new_top + jnp.log(total(lambda s: jnp.exp(old(s) + change(s) - new_top)) / old_sum)
    return jnp.where(most(lambda s: jnp.abs(change(s))) < 1, small, large)


def _log_growth(total: Array, increase: Array) -> Array:
    """Compute ln(1 + increase / total), where that lies in [-1, 1], by the series of artanh.

    `jnp.log1p` serves all arguments, and takes several times as long on a CPU.
    """
    ratio = increase / (2 * total + increase)
    # The ratio is at most tanh(1/2), so each term adds over two bits.
    terms = jnp.finfo(ratio.dtype).nmant // 2 - 1
    return ratio * _polynomial([2 / (2 * term + 1) for term in range(terms)], ratio * ratio)


def _exp2(exponent: Float32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """Compute 2^exponent to 2 ulps, in half the operations of `jnp.exp`. It must not overflow."""
    whole = jnp.round(exponent)
    power = _polynomial(_EXP2_COEFFICIENTS, exponent - whole)
    # The sum's lowest bits hold `whole`, which then moves to the field of the exponent.
    shift = (whole + 1.5 * 2**_MANTISSA_BITS).view(jnp.int32) << _MANTISSA_BITS
    return (power.view(jnp.int32) + shift).view(jnp.float32)


def _polynomial(coefficients: Sequence[float], argument: Array) -> Array:
    """Apply Horner's rule to coefficients with the lowest power first."""
    value = jnp.full_like(argument, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * argument + coefficient
    return value
