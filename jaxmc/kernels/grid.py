"""Multispin coding on a grid, which all the lattice kernels use.

A sublattice is a dense array of 32-bit words, and each word has several *lanes*. The lanes hold the
same site of several *slabs*, which are equal cuts along the lattice's first axis. Where the side
allows too few slabs, they hold several chains too.

The array has the shape (outer, *block, inner). Words of chains run along `outer`, or along `inner`
when the rows are too short to vectorise. That choice never affects the random bits.
"""

import abc
import functools
import operator
from collections.abc import Sequence
from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Key, UInt32

from jaxmc.kernels.random_bits import key_words, site_words
from jaxmc.support.pytree import AnyArray
from jaxmc.support.xla import copied

_Array = TypeVar("_Array", bound=AnyArray)
_VECTOR_WORDS = 16


def lane_of(words: UInt32[Array, "*shape"], lane: int, lane_bits: int = 8) -> Int[Array, "*shape"]:
    """Read the state in one lane of each word."""
    shifted = words >> np.uint32(lane * lane_bits)
    return (shifted & np.uint32(2**lane_bits - 1)).astype(jnp.int32)


def join_lanes(lanes: Sequence[Array], lane_bits: int | None = None) -> UInt32[Array, "*shape"]:
    """Pack the states of the lanes into words. By default they share the 32 bits equally."""
    shifts = np.arange(len(lanes), dtype=np.uint32) * (lane_bits or 32 // len(lanes))
    parts = (lane.astype(jnp.uint32) << bits for lane, bits in zip(lanes, shifts, strict=True))
    return functools.reduce(operator.or_, parts)


class WordGrid(abc.ABC):
    """The shape of one sublattice's words. A subclass adds the halo that suits its neighbours."""

    @property
    @abc.abstractmethod
    def lanes(self) -> int: ...

    @property
    @abc.abstractmethod
    def slabs(self) -> int: ...

    @property
    @abc.abstractmethod
    def whole_block(self) -> tuple[int, ...]:
        """Give the shape of one slab of a sublattice."""

    @property
    def block(self) -> tuple[int, ...]:
        """Give the part of `whole_block` that this device holds."""
        return self.whole_block

    @property
    def chains_per_word(self) -> int:
        return self.lanes // self.slabs

    def lane_masks(
        self, flags: Bool[Array, "groups slabs *rest"]
    ) -> UInt32[Array, " groups *rest"]:
        """Set the one-bit lanes of all chains of each slab that is flagged."""
        width = self.chains_per_word
        lanes = np.uint32(2**width - 1) << width * np.arange(self.slabs, dtype=np.uint32)
        lanes = lanes.reshape(1, -1, *(1,) * (flags.ndim - 2))
        return jnp.where(flags, lanes, np.uint32(0)).sum(axis=1, dtype=jnp.uint32)

    def words_last(self, words: int) -> bool:
        """Say whether this many words of chains run along `inner`."""
        row = self.whole_block[-1]
        # What is left of a row after its whole vectors is scalar, and floats there are costly.
        is_ragged = self.lanes < 32 and row % _VECTOR_WORDS > row / 8
        return row < min(words, _VECTOR_WORDS) or (is_ragged and words % _VECTOR_WORDS == 0)

    def per_word(self, values: _Array) -> _Array:
        """Reshape (..., words) to broadcast as (..., outer, *block, inner)."""
        words, ones = values.shape[-1], (1,) * (len(self.block) + 1)
        shape = (*ones, words) if self.words_last(words) else (words, *ones)
        return cast(_Array, values.reshape(*values.shape[:-1], *shape))

    def per_lane(self, values: Array) -> Array:
        """Reshape (chains,) to broadcast as (chains of a word, outer, *block, inner)."""
        return self.per_word(values.reshape(-1, self.chains_per_word).T)

    def random_words(self, keys: Key[Array, " chains"], sublattice: Array | int) -> list[Array]:
        """Draw four random words for each word of a sublattice."""
        return site_words(self.word_keys(keys), self.positions(), sublattice)

    def word_keys(self, keys: Key[Array, " chains"]) -> UInt32[Array, "2 outer *ones inner"]:
        """Give each word the key of its first chain."""
        # Read with a stride inside the loop, the keys would leave its last vector scalar.
        return self.per_word(copied(key_words(keys, self.chains_per_word)))

    def positions(self) -> UInt32[Array, "1 *block 1"]:
        """Number the words of a sublattice."""
        position = self._index(0)
        for axis, length in enumerate(self.whole_block[1:], start=1):
            position = position * length + self._index(axis)
        return position.astype(jnp.uint32)

    def _index(self, axis: int) -> Array:
        """Number the words along one axis of the block."""
        shape = [length if index == axis else 1 for index, length in enumerate(self.block)]
        return lax.broadcasted_iota(jnp.int32, (1, *shape, 1), axis + 1)
