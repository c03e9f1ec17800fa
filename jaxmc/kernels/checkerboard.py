"""The checkerboard layout of a hypercubic lattice, which the packed and byte-wise kernels share.

Each colour is a `WordGrid`, half as long as the lattice along its last axis, so no update is
computed and thrown away. On a CPU, a frame of copied *halo* cells makes every neighbour a plain
slice. An accelerator would launch a kernel for each side of that frame, so it goes without.

Two colours cannot cover an odd periodic side, whose first and last sites are neighbours of the same
colour. The sites at such a boundary are left out of the first pass and updated in a second.

With a bit for each lane, the slabs need not divide the first side. The last one is then padded, and
some lanes may stay empty.
"""

import dataclasses
import functools
import math
import operator
from typing import Self, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.bitslice import NO_LANES
from jaxmc.kernels.grid import WordGrid, join_lanes
from jaxmc.kernels.random_bits import rotate_left
from jaxmc.models import Lattice, Model
from jaxmc.support.platforms import on_cpu
from jaxmc.support.pytree import static
from jaxmc.support.xla import copied

Colours: TypeAlias = tuple[UInt32[Array, "outer *sites inner"], ...]

# Chains share a word only where one alone would fill less of it than this.
_LEAST_FILLED = 0.75
_MOST_CONSTANT_WORDS = 2**18


@dataclasses.dataclass(frozen=True)
class Checkerboard(WordGrid):
    """`sides` are the lattice's sides above 1, with leading 1s to make at least two."""

    sides: tuple[int, ...]
    periodic: tuple[bool, ...]
    lane_bits: int

    @staticmethod
    def of(lattice: Lattice, lane_bits: int) -> "Checkerboard":
        axes = lattice.bonded_axes
        missing = max(0, 2 - len(axes))
        sides = (1,) * missing + tuple(lattice.shape[axis] for axis in axes)
        periodic = (False,) * missing + tuple(lattice.periodic[axis] for axis in axes)
        return (Checkerboard if on_cpu() else RolledCheckerboard)(sides, periodic, lane_bits)

    @property
    def lanes(self) -> int:
        return 32 // self.lane_bits

    @property
    def slabs(self) -> int:
        return math.ceil(self.sides[0] / self.whole_block[0])

    @property
    def chains_per_word(self) -> int:
        return self._cut[0]

    @property
    def whole_block(self) -> tuple[int, ...]:
        return (self._cut[1], *self.sides[1:-1], (self.sides[-1] + 1) // 2)

    @functools.cached_property
    def _cut(self) -> tuple[int, int]:
        """Choose the chains of a word, and the rows of a slab."""
        side, least_filled = self.sides[0], _LEAST_FILLED if self.lane_bits == 1 else 1
        for chains in 2 ** np.arange(self.lanes.bit_length() - 1):
            # An even number of rows in each slab gives all lanes of a word the same colour.
            rows = 2 * math.ceil(side * chains / (2 * self.lanes))
            if side * chains >= least_filled * rows * self.lanes:
                return int(chains), rows
        return self.lanes, side

    @property
    def sites_per_slab(self) -> int:
        return self.whole_block[0] * math.prod(self.sides[1:])

    @property
    def is_padded(self) -> bool:
        """Say whether some lane of some word holds no site."""
        cells = 2 * math.prod(self.whole_block) * self.lanes
        return cells != math.prod(self.sides) * self.chains_per_word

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
        cut = self._fill_last_slab(chains)
        cut = cut.reshape(words, self.chains_per_word, self.slabs, -1)
        places = (divmod(lane, self.chains_per_word) for lane in range(self.lanes))
        return [cut[:, chain, slab] for slab, chain in places if slab < self.slabs]

    def pack_lanes(self, lanes: list[Array]) -> Colours:
        words = join_lanes([lane.reshape(-1, *self._slab_shape) for lane in lanes], self.lane_bits)
        # Without the copy, XLA would join the lanes again for each piece of each colour.
        halves, last = self._split_colours(copied(words)), self.words_last(len(words))
        halves = [jnp.moveaxis(half, 0, -1)[None] if last else half[..., None] for half in halves]
        frame = [(0, 0), *((halo, halo) for halo in self._halo), (0, 0)]
        framed = [jnp.pad(half, frame) for half in halves]
        return tuple(self._framed(framed[c], c, halves[c], halves[1 - c]) for c in (0, 1))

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
        shifts = np.arange(0, 32, self.lane_bits, dtype=np.uint32)
        shifts = shifts.reshape(-1, self.chains_per_word)[: self.slabs].T
        lanes = words[:, None, None] >> shifts[None, :, :, None]
        states = (lanes & np.uint32(2**self.lane_bits - 1)).astype(dtype)
        return states.reshape(len(words) * self.chains_per_word, -1)[:, : math.prod(self.sides)]

    def split_sites(self, per_site: Array, *trailing: int) -> Array:
        """Lay out (*shape, *trailing) as (colour, *trailing, slab, 1, *sites, 1)."""
        columns = self._fill_last_slab(per_site.reshape(math.prod(self.sides), -1).T)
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
        shifted = self._shifted(colours, 1 - colour, axis, step)
        if axis < len(self.sides) - 1:
            return shifted
        # Along the halved axis, one of a site's two neighbours shares its column.
        leaves_column = self._holds_odd_sites(colour) == (step == 1)
        return jnp.where(leaves_column, shifted, self._shifted(colours, 1 - colour, axis, 0))

    def coordinate(self, colour: int, axis: int, slab: int = 0) -> Array:
        """Give each site's coordinate.

        An odd last side leaves cells past the edge, which hold none.
        """
        if axis == len(self.sides) - 1:
            return 2 * self._index(axis) + self._holds_odd_sites(colour).astype(jnp.int32)
        return self._index(axis) + (slab * self.block[0] if axis == 0 else 0)

    def at_edge(self, colour: int, axis: int, step: int, slab: int = 0) -> Bool[Array, "..."]:
        return self.coordinate(colour, axis, slab) == (self.sides[axis] - 1 if step == 1 else 0)

    def replace(self, colours: Colours, colour: int, words: Array) -> Colours:
        """Replace all of a colour's sites, and its halo.

        Across an odd periodic side, that leaves the other colour's halo out of date.
        """
        others = self.interior(colours[1 - colour])
        # Without the copy, XLA would compute the words again for each piece of the halo.
        framed = self._framed(colours[colour], colour, copied(words), others)
        return (colours[0], framed) if colour else (framed, colours[1])

    def write(self, colours: Colours, colour: int, words: Array) -> Colours:
        """Replace a colour's sites, except those on an odd number of odd periodic boundaries."""
        if not self.odd_periodic_axes:
            return self.replace(colours, colour, words)
        written = lax.dynamic_update_slice(colours[colour], words, (0, *self._halo, 0))
        # Undoing a few writes is faster than masking them: a loop that reads its output is scalar.
        restored = self._with_boundary(written, colour, self.interior(colours[colour]))
        return self._with_colour(colours, colour, restored)

    def write_boundary(self, colours: Colours, colour: int, words: Array) -> Colours:
        """Replace only the sites that `write` leaves, no two of which are neighbours."""
        written = self._with_boundary(colours[colour], colour, words)
        return self._with_colour(colours, colour, written)

    def _shifted(self, colours: Colours, colour: int, axis: int, step: int) -> Array:
        return self.interior(colours[colour], axis, step)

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

    def _fill_last_slab(self, rows: Array) -> Array:
        """Flatten all axes but the first, and pad them to whole slabs."""
        rows = rows.reshape(len(rows), -1)
        spare = (self.slabs * self.whole_block[0] - self.sides[0]) * rows.shape[1] // self.sides[0]
        return jnp.pad(rows, [(0, 0), (0, spare)]) if spare else rows

    def _holds_odd_sites(self, colour: int) -> Array:
        """Say whether a row of this colour holds the sites whose last coordinate is odd."""
        row_sum = functools.reduce(operator.add, map(self._index, range(len(self.sides) - 1)))
        return (row_sum + colour) & 1 == 1

    def _split_colours(self, sites: Array) -> list[Array]:
        sites = jnp.pad(sites, [(0, 0)] * (sites.ndim - 1) + [(0, self.sides[-1] % 2)])
        even, odd = sites[..., 0::2], sites[..., 1::2]
        return [jnp.where(self._holds_odd_sites(colour)[..., 0], odd, even) for colour in (0, 1)]

    def _faces(self, words: Array, axis: int) -> tuple[Array, Array] | None:
        """Give the cells that follow the last ones along an axis, and those before the first."""
        cut = functools.partial(lax.index_in_dim, words, axis=axis + 1)
        return (cut(0), cut(self.block[axis] - 1)) if self.periodic[axis] else None

    def _slab_faces(self, words: Array, wrapped: Array) -> dict[int, Array]:
        """Give the rows that border the slabs. Those across the lattice's ends are `wrapped`'s."""
        rows, width = self.block[0], self.chains_per_word * self.lane_bits
        first, last = words[:, :1], words[:, -1:]
        last_rows, last_lane = self.sides[0] - (self.slabs - 1) * rows, (self.slabs - 1) * width
        if last_rows == rows and last_lane + width == 32 and wrapped is words:
            return {-1: rotate_left(last, width), rows: rotate_left(first, -width)}
        first_slab, other_slabs = np.uint32(2**width - 1), np.uint32(2**last_lane - 1)
        before = wrapped[:, last_rows - 1 : last_rows] >> np.uint32(last_lane) & first_slab
        faces = {-1: last << np.uint32(width) | before, rows: first >> np.uint32(width)}
        others = faces.get(last_rows, words[:, last_rows : last_rows + 1]) & other_slabs
        return faces | {last_rows: others | wrapped[:, :1] << np.uint32(last_lane)}

    def _borders(self, colour: int, axis: int, words: Array, others: Array) -> dict[int, Array]:
        """Give the cells beyond a colour's sites along an axis, by their place along it.

        Across an odd periodic side they copy the other colour.
        """
        source, length = others if axis in self.odd_periodic_axes else words, self.block[axis]
        if axis == 0 and (self.periodic[0] or self.slabs > 1):
            return self._slab_faces(words, source)
        ends = self._faces(source, axis)
        if ends is None:
            return {}
        if axis < len(self.sides) - 1 or axis not in self.odd_periodic_axes:
            return {length: ends[0], -1: ends[1]}
        # In every second row, the cell past the edge is the array's own last column.
        column = words[..., -1:, :]
        for row, face in self._borders(colour, 0, words, others).items():
            if 0 <= row < self.block[0]:
                column = jnp.where(self._index(0) == row, face[..., -1:, :], column)
        return {-1: ends[1], length - 1: jnp.where(self._holds_odd_sites(colour), ends[0], column)}

    def _framed(self, framed: Array, colour: int, words: Array, others: Array) -> Array:
        """Write a colour's sites and its halo.

        Nothing is read from `framed`, since XLA would then copy all of it for each write.
        """
        framed = lax.dynamic_update_slice(framed, words, (0, *self._halo, 0))
        for axis in range(len(self.block)):
            for place, face in self._borders(colour, axis, words, others).items():
                corner = [halo + place * (index == axis) for index, halo in enumerate(self._halo)]
                framed = lax.dynamic_update_slice(framed, face, (0, *corner, 0))
        return framed

    def _refresh_halo(self, colours: list[Array], colour: int) -> Array:
        return self.replace(tuple(colours), colour, self.interior(colours[colour]))[colour]


@dataclasses.dataclass(frozen=True)
class RolledCheckerboard(Checkerboard):
    """A checkerboard with no halo. An update finds the cells beyond an edge as it reads them."""

    @property
    def _halo(self) -> tuple[int, ...]:
        return (0,) * len(self.sides)

    def _shifted(self, colours: Colours, colour: int, axis: int, step: int) -> Array:
        words, length = colours[colour], self.block[axis]
        borders = self._borders(colour, axis, words, colours[1 - colour])
        for place, face in borders.items():
            if 0 <= place < length:
                words = jnp.where(self._index(axis) == place, face, words)
        if step == 0:
            return words

        def padded(cells: Array, before: int, after: int) -> Array:
            edges = [(before, after, 0) if a == axis + 1 else (0, 0, 0) for a in range(cells.ndim)]
            return lax.pad(cells, NO_LANES, edges)

        # XLA gives a concatenation, and so a roll, a launch of its own.
        shifted = padded(words, -step, step)
        if step == 1 and length in borders:
            return shifted | padded(borders[length], length - 1, 0)
        if step == -1 and -1 in borders:
            return shifted | padded(borders[-1], 0, length - 1)
        return shifted

    def _index(self, axis: int) -> Array:
        # What follows from constants is not computed again in each sweep, by launches of its own.
        index = super()._index(axis)
        if math.prod(self.block) > _MOST_CONSTANT_WORDS:
            return index
        return cast(Array, np.arange(index.size, dtype=np.int32).reshape(index.shape))

    def _framed(self, framed: Array, colour: int, words: Array, others: Array) -> Array:
        # Without the barrier, XLA might draw a site again for each neighbour that reads it.
        return lax.optimization_barrier(words)


class CheckerboardKernel(Kernel):
    """A kernel whose state is the two colours of a checkerboard."""

    board: Checkerboard = static()

    @property
    def chain_multiple(self) -> int:
        return self.board.chains_per_word

    @property
    def _board(self) -> Checkerboard:
        return self.board

    def _on_board(self, board: Checkerboard) -> Self:
        return dataclasses.replace(self, board=board)

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Colours:
        return self.board.pack(model.states_of(spins))

    def decode(self, model: Model, state: Colours) -> Int[Array, " chains *shape"]:
        return model.values_of(self.board.unpack(state, model.dtype)).reshape(-1, *model.shape)
