"""Bit slicing: logic, arithmetic and counting on 32 chains or sites at once.

Each bit of a word is a *lane*. A number with several binary digits is spread over the same lane of
several words, its *bit planes*.
"""

import functools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Int, Num, UInt8, UInt32

from jaxmc.kernels.random_bits import xoshiro
from jaxmc.support.pytree import AnyArray, array_module
from jaxmc.support.xla import gather

_Words = TypeVar("_Words", Array, np.ndarray)

WORD_LANES = 32
NO_LANES, ALL_LANES = np.uint32(0), np.uint32(2**32 - 1)
_LOWEST_OF_EACH_BYTE = np.uint32(0x01010101)
_FULL_BYTE = 255


def pack_lanes(bits: Bool[Array, "*shape lanes"]) -> UInt32[Array, "*shape"]:
    """Pack the last axis of 32 truth values into words."""
    words = jnp.where(bits, _lane_bits(bits.ndim), NO_LANES)
    return jax.lax.reduce(words, NO_LANES, jax.lax.bitwise_or, (bits.ndim - 1,))


def unpack_lanes(words: UInt32[Array, "*shape"]) -> Bool[Array, "*shape lanes"]:
    """Invert `pack_lanes`."""
    return words[..., None] & _lane_bits(words.ndim + 1) != 0


def select_lanes(mask: Array, if_set: Array, otherwise: Array) -> Array:
    """Take each lane from `if_set` where the mask has it set, and from `otherwise` elsewhere."""
    return (mask & if_set) | (~mask & otherwise)


def any_of(words: UInt32[Array, "..."], axes: int = 1) -> Array:
    """Reduce the first `axes` axes by bitwise or."""
    words = words.reshape(-1, *words.shape[axes:])
    return jax.lax.reduce(words, NO_LANES, jax.lax.bitwise_or, (0,))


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


def binary_sum(bits: Sequence[Array]) -> list[Array]:
    """Add one-bit numbers in every lane at once. The lowest digit comes first."""
    digits: list[Array] = []
    for added, carry in enumerate(bits, start=1):
        for place, digit in enumerate(digits):
            digits[place], carry = digit ^ carry, digit & carry
        if added.bit_length() > len(digits):
            digits.append(carry)
    return digits


def as_changes(tables: _Words, axis: int = 1) -> _Words:
    """Replace all but each table's first entry along `axis` by their xor with the first."""
    numpy = array_module(tables)
    first, others = numpy.split(tables, [1], axis)
    return numpy.concatenate([first, others ^ first], axis)


def look_up(digits: Sequence[Array], changes: Array) -> Iterator[Array]:
    """Yield, for each table from `as_changes`, the entry that the digits spell in each lane."""
    masks = [
        functools.reduce(
            operator.and_, (bit if index >> place & 1 else ~bit for place, bit in enumerate(digits))
        )
        for index in range(1, changes.shape[1])
    ]
    for first, *others in changes:
        yield functools.reduce(operator.xor, map(operator.and_, masks, others), first)


def uniform_is_below(limit: Iterable[Array], ties: Array, seed: Sequence[Array]) -> Array:
    """Compare a fresh uniform with each lane's limit, plane by plane, lowest first."""
    below = ties
    for plane, noise in zip(limit, xoshiro(seed), strict=False):
        below = (~noise & (plane | below)) | (plane & below)
    return below


def chain_masks(chains: int) -> np.ndarray:
    """Mark the bits of a word that belong to each of its chains."""
    bits = np.uint32(1) << np.arange(32, dtype=np.uint32)
    return np.bitwise_or.reduce(bits.reshape(-1, chains), axis=0)


def ones_per_chain(
    planes: list[Array], chains: int, dtype: DTypeLike
) -> Num[Array, "chains outer inner"]:
    """Count each chain's set bits, over planes of shape (outer, *sites, inner)."""
    site_axes, apart = range(2, planes[0].ndim), (-1, *(1,) * planes[0].ndim)
    if chains < 8:
        masks = chain_masks(chains).reshape(apart)
        ones = sum(jax.lax.population_count(plane[None] & masks) for plane in planes)
        return jnp.sum(ones, axis=site_axes, dtype=dtype)
    # Each byte is a counter, so eight passes serve any number of chains.
    shifts = np.arange(8, dtype=np.uint32).reshape(apart)
    first, *others = (plane[None] >> shifts & _LOWEST_OF_EACH_BYTE for plane in planes)
    counters = _sums_of_rows(sum(others, first), most=_FULL_BYTE // len(planes))
    bytes_ = counters[None] >> 8 * shifts[:4, None] & np.uint32(_FULL_BYTE)
    ones = jnp.sum(bytes_.reshape(32, *counters.shape[1:]), axis=site_axes, dtype=dtype)
    return ones.reshape(-1, chains, *ones.shape[1:]).sum(axis=0, dtype=dtype)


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


def _sums_of_rows(counters: Array, most: int) -> Array:
    """Add up runs of at most this many rows, which lie along the third axis."""
    rows = counters.shape[2]
    length = -(-rows // -(-rows // most))
    window = (1, 1, length, *(1,) * (counters.ndim - 3))
    return jax.lax.reduce_window(counters, np.uint32(0), jax.lax.add, window, window, "SAME")
