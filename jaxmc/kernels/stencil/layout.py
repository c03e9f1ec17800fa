"""How the stencil kernel stores its chains.

Each sublattice is a dense array of 32-bit words, one for each supercell, in a frame of copied
*halo* words, so that every neighbour is a plain slice. As in `checkerboard`, a word's four *lanes*
hold *slabs* of the first axis or chains, and a sublattice has the shape (outer, *block, inner),
with the words of chains last when rows are too short to vectorise.
"""

import dataclasses
import itertools
import math
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Key, UInt32

from jaxmc.kernels.random_bits import key_words, rotate_left, site_words
from jaxmc.kernels.stencil.lanes import ABSENT, LANES, in_every_lane, join_lanes
from jaxmc.kernels.stencil.supercell import Link, Supercell

Stack: TypeAlias = UInt32[Array, "sublattices outer *framed inner"]
Words: TypeAlias = UInt32[Array, "outer *block inner"]

_VECTOR_WORDS = 16


@dataclasses.dataclass(frozen=True)
class Layout:
    """Whatever lies past an open edge holds the state `ABSENT`."""

    supercell: Supercell

    @property
    def slabs(self) -> int:
        return math.gcd(self.supercell.counts[0], LANES)

    @property
    def chains_per_word(self) -> int:
        return LANES // self.slabs

    @property
    def block(self) -> tuple[int, ...]:
        rows, *rest = self.supercell.counts
        return (rows // self.slabs, *rest)

    def words_last(self, words: int) -> bool:
        return self.block[-1] < min(words, _VECTOR_WORDS)

    def per_word(self, values: Array) -> Array:
        """Reshape (..., words) to broadcast as (..., outer, *block, inner)."""
        words, ones = values.shape[-1], (1,) * (len(self.block) + 1)
        shape = (*ones, words) if self.words_last(words) else (words, *ones)
        return values.reshape(*values.shape[:-1], *shape)

    def interior(self, framed: Array) -> Array:
        return framed[..., *[slice(1, -1)] * len(self.block), :]

    def neighbour(self, stack: Stack, link: Link, sublattice: Array) -> Words:
        """The states at the far end of a link, for each site of a sublattice."""
        other, *steps = jnp.asarray(self.supercell.reached(link))[sublattice]
        corner = (other, np.int32(0), *(1 + step for step in steps), np.int32(0))
        sizes = (1, stack.shape[1], *self.block, stack.shape[-1])
        return lax.dynamic_slice(stack, corner, sizes, allow_negative_indices=False)[0]

    def random_words(self, keys: Key[Array, " chains"], sublattice: Array) -> list[Words]:
        """One random word for each lane."""
        position = jnp.zeros((), jnp.int32)
        for axis, length in enumerate(self.block):
            position = position * length + self._index(axis)
        key = self.per_word(key_words(keys, self.chains_per_word))
        return site_words(key, position.astype(jnp.uint32), sublattice)

    def join(self, sublattice: Array, lanes: list[Array]) -> Words:
        """A sublattice's words, from the states in each lane."""
        return join_lanes([self._inside(sublattice, *numbered) for numbered in enumerate(lanes)])

    def write(self, stack: Stack, sublattice: Any, words: Words) -> Stack:
        """The halo comes from `words`, since reading it from the stack makes XLA copy that."""
        for corner, piece in self._with_halo(words):
            at = (sublattice, 0, *corner, 0)
            stack = lax.dynamic_update_slice(stack, piece[None], at, allow_negative_indices=False)
        return stack

    def _inside(self, sublattice: Array, lane: int, states: Array) -> Array:
        supercell = self.supercell
        for axis, period in enumerate(supercell.period):
            if (side := supercell.lattice.cells[axis]) % period:
                first = lane // self.chains_per_word * self.block[0] if axis == 0 else 0
                within = jnp.asarray(supercell.places[:, axis])[sublattice]
                cell = (first + self._index(axis)) * period + within
                states = jnp.where(cell < side, states, ABSENT)
        return states

    def _with_halo(self, words: Words) -> list[tuple[tuple[int, ...], Array]]:
        """The words, their faces and their corners, each with its place in the frame."""
        pieces = [((1,) * len(self.block), words)]
        for axis, wraps in enumerate(self.supercell.lattice.periodic):
            if wraps or (axis == 0 and self.slabs > 1):
                moves = (self.block[axis] - 1, 0, 1), (0, self.block[axis] + 1, -1)
                for (corner, piece), (source, target, turn) in itertools.product(pieces, moves):
                    face = lax.index_in_dim(piece, source, axis + 1)
                    face = self._to_next_slab(face, turn) if axis == 0 else face
                    pieces.append(((*corner[:axis], target, *corner[axis + 1 :]), face))
        return pieces

    def _to_next_slab(self, face: Array, turn: int) -> Array:
        bits = 8 * self.chains_per_word
        turned = rotate_left(face, turn * bits)
        if self.supercell.lattice.periodic[0]:
            return turned
        wrapped = np.uint32((2**bits - 1) << (0 if turn == 1 else 32 - bits))
        return (turned & ~wrapped) | (in_every_lane(ABSENT) & wrapped)

    def _index(self, axis: int) -> Array:
        shape = [length if index == axis else 1 for index, length in enumerate(self.block)]
        return lax.broadcasted_iota(jnp.int32, (1, *shape, 1), axis + 1)
