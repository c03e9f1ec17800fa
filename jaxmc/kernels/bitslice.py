"""Bit slicing: logic, arithmetic and counting on 32 chains or sites at once.

Each bit of a word is a *lane*. A number with several binary digits is spread over the same lane of
several words, its *bit planes*.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Int, Num, UInt8, UInt32

from jaxmc.support.platforms import on_cpu
from jaxmc.support.pytree import AnyArray
from jaxmc.support.xla import gather, sum_in_parts, sum_of_terms

WORD_LANES = 32
NO_LANES, ALL_LANES = np.uint32(0), np.uint32(2**32 - 1)
_LOWEST_OF_EACH_HALF = np.uint32(0x00010001)
_FULL_HALF = 2**16 - 1


def pack_lanes(bits: Bool[Array, "*shape lanes"]) -> UInt32[Array, "*shape"]:
    """Pack the last axis of 32 truth values into words."""
    words = jnp.where(bits, _lane_bits(bits.ndim), NO_LANES)
    return lax.reduce(words, NO_LANES, lax.bitwise_or, (bits.ndim - 1,))


def unpack_lanes(words: UInt32[Array, "*shape"]) -> Bool[Array, "*shape lanes"]:
    """Invert `pack_lanes`."""
    return words[..., None] & _lane_bits(words.ndim + 1) != 0


def select_lanes(mask: Array, if_set: Array, otherwise: Array) -> Array:
    """Take each lane from `if_set` where the mask has it set, and from `otherwise` elsewhere."""
    return (mask & if_set) | (~mask & otherwise)


def any_of(words: UInt32[Array, "..."], axes: int = 1) -> Array:
    """Reduce the first `axes` axes by bitwise or."""
    words = words.reshape(-1, *words.shape[axes:])
    return lax.reduce(words, NO_LANES, lax.bitwise_or, (0,))


def clauses_hold(
    state: UInt32[Array, " rows"], rows: Int[AnyArray, "clauses width *shape"]
) -> Array:
    """Find the lanes in which every clause has a true literal.

    XLA writes a reduction's result to memory, which keeps the gathers out of the loops over lanes.
    """
    return ~any_of(~any_of(gather(state, jnp.moveaxis(rows, 1, 0))))


def any_set(words: UInt32[Array, " rows"], rows: Int[AnyArray, "clauses width *shape"]) -> Array:
    """Find the lanes in which any of these rows is set."""
    return any_of(gather(words, rows), axes=2)


def count_lanes(words: UInt32[Array, " terms *shape"]) -> Int[Array, "*shape lanes"]:
    """Count how many of up to 15 terms have each lane set. A word holds the counts of 8 lanes."""
    if len(words) == 1:
        return unpack_lanes(words[0]).astype(jnp.int32)
    lane = _lane_numbers(words.ndim)
    counters = jnp.zeros((), jnp.uint32)
    for offset in np.arange(4, dtype=np.uint32):
        every_fourth = functools.reduce(operator.add, (words >> offset) & np.uint32(0x11111111))
        counters |= jnp.where(lane % 4 == offset, every_fourth[..., None], NO_LANES)
    return ((counters >> (lane - lane % 4)) & np.uint32(15)).astype(jnp.int32)


def _lane_bits(rank: int) -> np.ndarray:
    return np.uint32(1) << _lane_numbers(rank)


def _lane_numbers(rank: int) -> np.ndarray:
    return np.arange(WORD_LANES, dtype=np.uint32).reshape(*(1,) * (rank - 1), WORD_LANES)


def binary_sum(*places: Sequence[Array]) -> list[Array]:
    """Add bits in every lane at once, where those of `places[k]` count 2^k. Lowest digit first."""
    digits: list[Array] = []
    carries: list[Array] = []
    while bits := [*carries, *(places[len(digits)] if len(digits) < len(places) else ())]:
        digit, carries = bits[0], []
        for first, second in zip(bits[1::2], bits[2::2], strict=False):
            carries.append(select_lanes(digit ^ first, second, digit))
            digit ^= first ^ second
        if len(bits) % 2 == 0:
            digit, carries = digit ^ bits[-1], [*carries, digit & bits[-1]]
        digits.append(digit)
    return digits


@functools.partial(jax.jit, static_argnames="keys")
def look_up(digits: Sequence[Bool[Array, "..."]], keys: tuple[int, ...], entries: Array) -> Array:
    """Take `entries[i]` where the digits, lowest first, spell `keys[i]`. They spell no other."""
    table = dict(zip(keys, jnp.unstack(entries), strict=True))
    for digit in digits:
        table = {
            key >> 1: jnp.where(digit, table[key | 1], entry) if key ^ 1 in table else entry
            for key, entry in table.items()
            if key % 2 == 0 or key - 1 not in table
        }
    return table[0]


def algebraic_normal_form(keys: tuple[int, ...], entries: AnyArray) -> AnyArray:
    """Write a table as a polynomial over GF(2), for `evaluate_lanes`.

    Coefficient i belongs to the product of the digits that are set in `keys[i]`. The keys must hold
    each number that is made by clearing bits of one of them, so this is the Moebius transform.
    """
    xp, numbers = np if isinstance(entries, np.ndarray) else jnp, np.array(keys)
    is_subset = numbers[None] & ~numbers[:, None] == 0
    assert (is_subset.sum(axis=1) == 2 ** np.bitwise_count(numbers).astype(int)).all()
    is_subset = is_subset.reshape(*is_subset.shape, *(1,) * (entries.ndim - 1))
    return xp.bitwise_xor.reduce(xp.where(is_subset, entries[None], 0), axis=1)


@functools.partial(jax.jit, static_argnames="keys")  # Traced once for all the bit planes.
def evaluate_lanes(digits: Sequence[Array], keys: tuple[int, ...], coefficients: Array) -> Array:
    """Look up an `algebraic_normal_form` lane by lane, by Horner's rule.

    That takes two operations for each entry, where a choice by a mask takes three.
    """
    table = dict(zip(keys, jnp.unstack(coefficients), strict=True))
    for digit in digits:
        table = {
            key >> 1: entry ^ (digit & table[key | 1]) if key | 1 in table else entry
            for key, entry in table.items()
            if key % 2 == 0
        }
    return table[0]


def spelling(digits: Sequence[Array], key: int) -> Array:
    """Mark the lanes whose digits, lowest first, spell this number."""
    matches = (digit if key >> place & 1 else ~digit for place, digit in enumerate(digits))
    return functools.reduce(operator.and_, matches, jnp.asarray(ALL_LANES))


def chain_masks(chains: int) -> np.ndarray:
    """Mark the bits of a word that belong to each of its chains."""
    bits = np.uint32(1) << np.arange(32, dtype=np.uint32)
    return np.bitwise_or.reduce(bits.reshape(-1, chains), axis=0)


def ones_per_chain(
    lists: Sequence[Sequence[Array]], chains: int, dtype: DTypeLike
) -> Num[Array, "lists chains outer inner"]:
    """Count each chain's set bits in each list of words of the shape (outer, *sites, inner)."""
    numbers, longest = [binary_sum(words) for words in lists], max(map(len, lists))
    outer, *sites, inner = lists[0][0].shape
    if not on_cpu() and chains < WORD_LANES:
        masks = chain_masks(chains).reshape(-1, *(1,) * (len(sites) + 2))
        counts = [_weighted(lax.population_count(x[None] & masks) for x in own) for own in numbers]
        return sum_in_parts(jnp.stack(counts).astype(dtype), range(3, len(sites) + 3))
    if on_cpu() and inner > 1 and WORD_LANES * longest * math.prod(sites) <= 2**24:
        # Only a sum of floats is vectorised along an axis that it keeps. These are exact.
        masks = chain_masks(chains).reshape(-1, *(1,) * (len(sites) + 2))
        ones = (_weighted(lax.population_count(x[None] & masks) for x in own) for own in numbers)
        floats = ([each.astype(jnp.int32).astype(jnp.float32)] for each in ones)
        sums = [sum_of_terms(each, range(2, len(sites) + 2)) for each in floats]
        return jnp.stack(sums).astype(dtype)
    if chains < 8:
        terms = [
            _weighted(lax.population_count(digit & mask) for digit in digits).astype(dtype)
            for digits in numbers
            for mask in chain_masks(chains)
        ]
        return jnp.stack(_sums_over_sites(terms)).reshape(len(lists), chains, outer, inner)
    # Each half of a word is a counter, so 16 sums serve any number of chains.
    terms = [
        _weighted(digit >> shift & _LOWEST_OF_EACH_HALF for digit in digits)
        for digits in numbers
        for shift in np.arange(16, dtype=np.uint32)
    ]
    runs = _fewest_equal_runs(sites, _FULL_HALF // longest)
    counters = jnp.stack(_sums_over_sites([x.reshape(outer * runs, -1, inner) for x in terms]))
    counters = counters.reshape(len(lists), 1, 16, outer, runs, inner)
    halves = jnp.concatenate([counters & _FULL_HALF, counters >> 16], axis=1)
    return halves.reshape(len(lists), -1, chains, outer, runs, inner).sum((1, 4), dtype=dtype)


def _weighted(digits: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, (digit << place for place, digit in enumerate(digits)))


def _sums_over_sites(terms: list[Array]) -> list[Array]:
    """Reduce all terms together, which XLA does in one loop that it fuses with their producers."""
    zeros, axes = [np.zeros((), term.dtype) for term in terms], range(1, terms[0].ndim - 1)
    return lax.reduce(terms, zeros, lambda a, b: list(map(operator.add, a, b)), tuple(axes))


def _fewest_equal_runs(sites: Sequence[int], longest: int) -> int:
    size = math.prod(sites)
    return size // max(length for length in range(1, min(size, longest) + 1) if size % length == 0)


def pack_bits(up: Bool[Array, "chains sites"]) -> UInt8[Array, "chains bytes"]:
    """Store site i in bit i % 8 of byte i // 8."""
    # Elementwise, unlike `jnp.packbits`, whose reduction would have its input written out.
    octets = jnp.pad(up, [(0, 0), (0, -up.shape[1] % 8)]).reshape(len(up), -1, 8)
    bits = (octets[..., place].astype(jnp.uint8) << place for place in range(8))
    return functools.reduce(operator.or_, bits)


def unpack_bits(octets: UInt8[Array, "rows bytes"]) -> UInt8[Array, "rows bits"]:
    """Invert `pack_bits`, keeping its padding."""
    up = (octets[..., None] >> np.arange(8, dtype=np.uint8)[None, None]) & 1
    return up.reshape(len(up), -1)


@functools.partial(jax.jit, static_argnames="shape")
def spins_of_bits(octets: UInt8[Array, "*batch bytes"], shape: tuple[int, ...]) -> Array:
    """Convert the result of `pack_bits` to Ising configurations of this shape."""
    up = unpack_bits(octets.reshape(-1, octets.shape[-1]))[:, : math.prod(shape)]
    return (2 * up.astype(jnp.int8) - 1).reshape(*octets.shape[:-1], *shape)
