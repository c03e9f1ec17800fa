"""The checkerboard layout of a hypercubic lattice, which the packed and byte-wise kernels share.

Each colour is a `WordGrid`, half as long as the lattice along its last axis, so no update is
computed and thrown away. A frame of copied *halo* cells makes every neighbour a plain slice.

Two colours cannot cover an odd periodic side, whose first and last sites are neighbours of the same
colour. The sites at such a boundary are left out of the first pass and updated in a second.
"""

import dataclasses
import functools
import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.grid import WordGrid, join_lanes
from jaxmc.kernels.random_bits import rotate_left
from jaxmc.models import Lattice, Model
from jaxmc.support.pytree import static
from jaxmc.support.xla import copied

Colours: TypeAlias = tuple[UInt32[Array, "outer *sites inner"], ...]


@dataclasses.dataclass(frozen=True)
class Checkerboard(WordGrid):
    """`sides` are the lattice's sides above 1, with leading 1s to make at least two."""

    sides: tuple[int, ...]
    periodic: tuple[bool, ...]
    lane_bits: int

    @classmethod
    def of(cls, lattice: Lattice, lane_bits: int) -> "Checkerboard":
        axes = lattice.bonded_axes
        missing = max(0, 2 - len(axes))
        sides = (1,) * missing + tuple(lattice.shape[axis] for axis in axes)
        periodic = (False,) * missing + tuple(lattice.periodic[axis] for axis in axes)
        return cls(sides, periodic, lane_bits)

    @property
    def lanes(self) -> int:
        return 32 // self.lane_bits

    @property
    def slabs(self) -> int:
        # An even number of rows in each slab gives all lanes of a word the same colour.
        return 1 if self.sides[0] % 2 else math.gcd(self.sides[0] // 2, self.lanes)

    @property
    def whole_block(self) -> tuple[int, ...]:
        return (self.sides[0] // self.slabs, *self.sides[1:-1], (self.sides[-1] + 1) // 2)

    @property
    def directions(self) -> list[tuple[int, int]]:
        """List the (axis, step) of each neighbour of a site."""
        axes = [axis for axis, side in enumerate(self.sides) if side > 1]
        return [(axis, step) for axis in axes for step in (1, -1)]

    @property
    def odd_periodic_axes(self) -> list[int]:
        """List the axes whose first and last sites are neighbours of the same colour."""
        return [axis for axis, side in enumerate(self.sides) if side % 2 and self.periodic[axis]]

    def total(self, partial_sum: Array) -> Array:
        """Complete a sum over the lattice, from the sum over the sites that this board holds."""
        return partial_sum

    def pack(self, states: Int[Array, " chains *shape"]) -> Colours:
        return self.pack_lanes(self.cut_lanes(states))

    def cut_lanes(self, chains: Array) -> list[Array]:
        """Cut out each lane's share of the chains, as (words, entries of a slab)."""
        words = len(chains) // self.chains_per_word
        cut = chains.reshape(words, self.chains_per_word, self.slabs, -1)
        places = (divmod(lane, self.chains_per_word) for lane in range(self.lanes))
        return [cut[:, chain, slab] for slab, chain in places]

    def pack_lanes(self, lanes: list[Array]) -> Colours:
        words = join_lanes([lane.reshape(-1, *self._slab_shape) for lane in lanes])
        frame = [(0, 0), *((halo, halo) for halo in self._halo), (0, 0)]
        last = self.words_last(len(words))
        colours = [
            jnp.pad(jnp.moveaxis(half, 0, -1)[None] if last else half[..., None], frame)
            for half in self._split_colours(words)
        ]
        return tuple(self._refresh_halo(colours, colour) for colour in (0, 1))

    def unpack(self, colours: Colours, dtype: np.dtype) -> Int[Array, "chains sites"]:
        first, second = (
            jnp.moveaxis(self.interior(colour), -1, 0).reshape(-1, *self.block)
            for colour in colours
        )
        swapped = self._holds_odd_sites(0)[..., 0]
        pairs = jnp.stack(
            [jnp.where(swapped, second, first), jnp.where(swapped, first, second)], -1
        )
        words = pairs.reshape(*first.shape[:-1], -1)[..., : self.sides[-1]].reshape(len(first), -1)
        shifts = np.arange(0, 32, self.lane_bits, dtype=np.uint32).reshape(self.slabs, -1).T
        lanes = words[:, None, None] >> shifts[None, :, :, None]
        states = (lanes & np.uint32(2**self.lane_bits - 1)).astype(dtype)
        return states.reshape(-1, math.prod(self.sides))

    def split_sites(self, per_site: Array, *trailing: int) -> Array:
        """Lay out (*shape, *trailing) as (colour, *trailing, slab, 1, *sites, 1)."""
        columns = per_site.reshape(math.prod(self.sides), -1).T
        halves = jnp.stack(self._split_colours(columns.reshape(-1, *self._slab_shape)))
        return halves.reshape(2, *trailing, self.slabs, 1, *self.block, 1)

    def split_bonds(self, lattice: Lattice, per_bond: Array) -> list[Array]:
        """Lay out each site's bond in each of `directions`, as `split_sites` does."""
        return [
            self.split_sites(jnp.roll(per_bond[axis], shift, axis))
            for axis in lattice.bonded_axes
            for shift in (0, 1)
        ]

    def interior(self, words: Array, axis: int = 0, step: int = 0) -> Array:
        """Slice out a colour without its halo, shifted by `step` along `axis`."""
        starts = [halo + step * (index == axis) for index, halo in enumerate(self._halo)]
        ends = [start + length for start, length in zip(starts, self.block, strict=True)]
        return lax.slice(words, (0, *starts, 0), (words.shape[0], *ends, words.shape[-1]))

    def neighbour(self, colours: Colours, colour: int, axis: int, step: int) -> Array:
        """Read the neighbour in one direction of every site of a colour."""
        other = colours[1 - colour]
        shifted = self.interior(other, axis, step)
        if axis < len(self.sides) - 1:
            return shifted
        # Along the halved axis, one of a site's two neighbours shares its column.
        leaves_column = self._holds_odd_sites(colour) == (step == 1)
        return jnp.where(leaves_column, shifted, self.interior(other))

    def coordinate(self, colour: int, axis: int, slab: int = 0) -> Array:
        """Give each site's coordinate.

        An odd last side leaves cells past the edge, which hold none.
        """
        if axis == len(self.sides) - 1:
            return 2 * self._index(axis) + self._holds_odd_sites(colour).astype(jnp.int32)
        return self._index(axis) + (slab * self.block[0] if axis == 0 else 0)

    def at_edge(self, colour: int, axis: int, step: int, slab: int = 0) -> Bool[Array, "..."]:
        return self.coordinate(colour, axis, slab) == (self.sides[axis] - 1 if step == 1 else 0)

    def write(self, colours: Colours, colour: int, words: Array) -> Colours:
        """Replace a colour's sites, except those on an odd number of odd periodic boundaries."""
        written = lax.dynamic_update_slice(colours[colour], words, (0, *self._halo, 0))
        # Undoing a few writes is faster than masking them: a loop that reads its output is scalar.
        restored = self._with_boundary(written, colour, self.interior(colours[colour]))
        return self._with_colour(colours, colour, restored)

    def write_boundary(self, colours: Colours, colour: int, words: Array) -> Colours:
        """Replace only the sites that `write` leaves, no two of which are neighbours."""
        written = self._with_boundary(colours[colour], colour, words)
        return self._with_colour(colours, colour, written)

    def _with_boundary(self, framed: Array, colour: int, words: Array) -> Array:
        on_boundary = jnp.zeros((1, *self.block, 1), bool)
        for axis in self.odd_periodic_axes:
            on_boundary ^= self.at_edge(colour, axis, 1)
        for axis in self.odd_periodic_axes:
            last = self.block[axis] - 1
            cut = functools.partial(lax.index_in_dim, index=last, axis=axis + 1)
            face = jnp.where(cut(on_boundary), copied(cut(words)), cut(self.interior(framed)))
            corner = [halo + last * (index == axis) for index, halo in enumerate(self._halo)]
            framed = lax.dynamic_update_slice(framed, face, (0, *corner, 0))
        return framed

    def _with_colour(self, colours: Colours, colour: int, framed: Array) -> Colours:
        """Put a colour in place, and refresh every halo cell that copies it."""
        updated = list(colours)
        updated[colour] = framed
        for stale in (0, 1) if self.odd_periodic_axes else (colour,):
            updated[stale] = self._refresh_halo(updated, stale)
        return tuple(updated)

    @property
    def _halo(self) -> tuple[int, ...]:
        return tuple(int(side > 1) for side in self.sides)

    @property
    def _slab_shape(self) -> tuple[int, ...]:
        return (*self.block[:-1], self.sides[-1])

    def _holds_odd_sites(self, colour: int) -> Array:
        """Say whether a row of this colour holds the sites whose last coordinate is odd."""
        row_sum = sum(map(self._index, range(len(self.sides) - 1)), jnp.int32(colour))
        return row_sum & 1 == 1

    def _split_colours(self, sites: Array) -> list[Array]:
        sites = jnp.pad(sites, [(0, 0)] * (sites.ndim - 1) + [(0, self.sides[-1] % 2)])
        even, odd = sites[..., 0::2], sites[..., 1::2]
        return [jnp.where(self._holds_odd_sites(colour)[..., 0], odd, even) for colour in (0, 1)]

    def _own_faces(self, words: Array, axis: int) -> tuple[Array, Array]:
        cut = functools.partial(lax.index_in_dim, words, axis=axis + 1)
        return cut(1), cut(self.block[axis])

    def _faces(self, words: Array, axis: int) -> tuple[Array, Array] | None:
        """Give the cells that follow the last ones along an axis, and those before the first."""
        if not (self.periodic[axis] or (axis == 0 and self.slabs > 1)):
            return None
        first, last = self._own_faces(words, axis)
        slab_bits = self.chains_per_word * self.lane_bits * (axis == 0)
        return rotate_left(first, -slab_bits), rotate_left(last, slab_bits)

    def _refresh_halo(self, colours: list[Array], colour: int) -> Array:
        words = colours[colour]
        for axis, length in enumerate(self.block):
            faces = self._faces(
                colours[1 - colour] if axis in self.odd_periodic_axes else words, axis
            )
            if faces is None:
                continue
            first, last = faces
            after = length + 1
            if axis == len(self.sides) - 1 and axis in self.odd_periodic_axes:
                # In every second row, the cell past the edge is the array's own last column.
                frame = [(0, 0), *((halo, halo) for halo in self._halo[:-1]), (0, 0), (0, 0)]
                past_edge = jnp.pad(self._holds_odd_sites(colour), frame)
                after = length
                first = jnp.where(past_edge, first, words[..., after : after + 1, :])
            words = lax.dynamic_update_slice_in_dim(words, last, 0, axis + 1)
            words = lax.dynamic_update_slice_in_dim(words, first, after, axis + 1)
        return words


class CheckerboardKernel(Kernel):
    """A kernel whose state is the two colours of a checkerboard."""

    board: Checkerboard = static()

    @property
    def chain_multiple(self) -> int:
        return self.board.chains_per_word

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Colours:
        return self.board.pack(model.states_of(spins))

    def decode(self, model: Model, state: Colours) -> Int[Array, " chains *shape"]:
        return model.values_of(self.board.unpack(state, model.dtype)).reshape(-1, *model.shape)
