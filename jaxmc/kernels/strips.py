"""One lattice cut into strips along its second axis, one for each device of a `shard_map`.

The first axis is already cut into the slabs that share a word. After each colour, a strip sends its
two faces to its neighbours. Sites keep their places in the whole lattice, and so their random bits.
"""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Key, UInt8

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.checkerboard import Checkerboard, CheckerboardKernel, Colours
from jaxmc.kernels.packed import PackedKernel
from jaxmc.models import Model
from jaxmc.support.pytree import Tree, static

LATTICE_AXIS = "lattice"
_CUT = 1


@dataclasses.dataclass(frozen=True)
class Strip(Checkerboard):
    """The part of a checkerboard that this device holds."""

    strips: int

    @property
    def block(self) -> tuple[int, ...]:
        shape = list(self.whole_block)
        shape[_CUT] //= self.strips
        return tuple(shape)

    def total(self, partial_sum: Array) -> Array:
        return lax.psum(partial_sum, LATTICE_AXIS)

    def split_sites(self, per_site: Array, *trailing: int) -> Array:
        whole = Checkerboard(self.sides, self.periodic, self.lane_bits)
        return self.cut(whole.split_sites(per_site, *trailing), halo=0)

    def cut(self, words: Array, halo: int) -> Array:
        """Cut out this strip of an array that ends in the axes (*sites, inner)."""
        axis, length = words.ndim - 1 - len(self.sides) + _CUT, self.block[_CUT]
        return lax.dynamic_slice_in_dim(words, self._offset, length + 2 * halo, axis)

    def gather(self, words: Array) -> Array:
        """Gather a colour of the whole lattice. Its halo along the cut is left empty."""
        own = lax.slice_in_dim(words, 1, -1, axis=_CUT + 1)
        whole = lax.all_gather(own, LATTICE_AXIS, axis=_CUT + 1, tiled=True)
        return jnp.pad(whole, [(int(axis == _CUT + 1),) * 2 for axis in range(words.ndim)])

    @property
    def _offset(self) -> Array:
        return lax.axis_index(LATTICE_AXIS) * self.block[_CUT]

    def _index(self, axis: int) -> Array:
        return super()._index(axis) + (self._offset if axis == _CUT else 0)

    def _faces(self, words: Array, axis: int) -> tuple[Array, Array] | None:
        if axis != _CUT:
            return super()._faces(words, axis)
        # Past an open edge this brings in the far side, which the kernels ignore.
        first, last = (lax.index_in_dim(words, place, axis + 1) for place in (0, -1))
        return self._send(first, -1), self._send(last, 1)

    def _send(self, face: Array, step: int) -> Array:
        ring = [(strip, (strip + step) % self.strips) for strip in range(self.strips)]
        return lax.ppermute(face, LATTICE_AXIS, ring)


class Strips(Kernel):
    """A checkerboard kernel whose state is this device's strip."""

    whole: CheckerboardKernel | PackedKernel
    count: int = static()

    @staticmethod
    def obstacle(kernel: Kernel, count: int) -> str | None:
        """Say why this kernel's lattice cannot be cut into `count` strips, if it cannot."""
        board = kernel._board if isinstance(kernel, CheckerboardKernel | PackedKernel) else None
        if board is None:
            return (
                "only a nearest-neighbour hypercubic lattice under the gibbs or metropolis kernel "
                f"can be split, and this run uses {type(kernel).__name__}"
            )
        if board.odd_periodic_axes:
            return "its periodic sides must be even"
        if board.block[_CUT] % count or board.sides[_CUT] == 1:
            multiple = count * (2 if len(board.sides) == 2 else 1)
            return f"its side of {board.sides[_CUT]} must be a multiple of {multiple}"
        return None

    @classmethod
    def of(cls, kernel: Kernel, count: int) -> "Strips":
        """Cut a kernel for which there is no `obstacle`."""
        assert isinstance(kernel, CheckerboardKernel | PackedKernel)
        # A strip gets its neighbours' faces in its halo, on any device.
        board = cast(Checkerboard, kernel._board)
        return cls(
            kernel._on_board(Checkerboard(board.sides, board.periodic, board.lane_bits)), count
        )

    @property
    def chain_multiple(self) -> int:
        return self.whole.chain_multiple

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> Tree:
        return self._local.prepare(model, beta)

    def sweep(self, keys: Key[Array, " chains"], parameters: Tree, state: Colours) -> Colours:
        return self._local.sweep(keys, parameters, state)

    def measure(self, model: Model, parameters: Tree, state: Colours) -> tuple[Array, Array | None]:
        return self._local.measure(model, parameters, state)

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Colours:
        return self._cut(self.whole.encode(model, spins))

    def _encode_bits(self, model: Model, bits: UInt8[Array, "chains bytes"]) -> Colours:
        return self._cut(self.whole._encode_bits(model, bits))

    def _cut(self, whole: Colours) -> Colours:
        return tuple(self._strip.cut(words, halo=1) for words in whole)

    def decode(self, model: Model, state: Colours) -> Int[Array, " chains *shape"]:
        return self.whole.decode(model, jax.tree.map(self._strip.gather, state))

    @property
    def _strip(self) -> Strip:
        board = cast(Checkerboard, self.whole._board)
        return Strip(board.sides, board.periodic, board.lane_bits, self.count)

    @property
    def _local(self) -> Kernel:
        return self.whole._on_board(self._strip)
