"""The memory layout of a lattice with a basis, for the stencil and the packed kernels.

A *supercell* is a repeating block of unit cells. Each of its sites stands for a sublattice with no
bond inside it, which is stored as a `WordGrid`. A frame of copied *halo*
words makes every neighbour a plain slice.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped, UInt32

from jaxmc.kernels.grid import WordGrid, join_lanes, lane_of
from jaxmc.kernels.random_bits import rotate_left
from jaxmc.models import UnitCellLattice
from jaxmc.models.unit_cell import Bond
from jaxmc.support.platforms import on_cpu

# Sublattices are updated in turn, and a prime side needs one for each of its cells. Past the few
# that sides divisible by 2 or 3 need, the graph kernels are faster unless each has many sites.
_FEW_SUBLATTICES = 18
_MOST_SUBLATTICES = 128
_MANY_SITES = 32
# The halo has a piece for each face, edge and corner.
_MOST_AXES = 3
BYTE_LANES = 4
# The state of a site that does not exist. States leave each byte's top bit free for a carry.
ABSENT = 127
_ONES = np.uint32(0x01010101)
Stack: TypeAlias = UInt32[Array, "sublattices outer *framed inner"]
SublatticeWords: TypeAlias = UInt32[Array, "outer *block inner"]


class Way(NamedTuple):
    """From a site to one neighbour: a kind of bond, followed forward or back."""

    kind: int
    forward: bool
    bond: Bond


class Link(NamedTuple):
    """One way from each site of the cell. The sites of a cell are alike, and so are these."""

    ways: tuple[Way, ...]

    @property
    def kinds(self) -> tuple[int, ...]:
        return tuple(way.kind for way in self.ways)


@dataclasses.dataclass(frozen=True)
class Supercell:
    """`period` cells along each axis. Its sites, in row-major order, number the sublattices."""

    lattice: UnitCellLattice
    period: tuple[int, ...]

    @classmethod
    def of(cls, lattice: UnitCellLattice) -> "Supercell":
        return cls(lattice, tuple(_period(lattice, axis) for axis in range(len(lattice.cells))))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.period, self.lattice.sites_per_cell)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_efficient(self) -> bool:
        most = _MOST_SUBLATTICES if math.prod(self.counts) >= _MANY_SITES else _FEW_SUBLATTICES
        return self.size <= most and len(self.period) <= _MOST_AXES

    @property
    def counts(self) -> tuple[int, ...]:
        """Count the supercells along each axis. The last may reach past an open edge."""
        return tuple(-(-side // p) for side, p in zip(self.lattice.cells, self.period, strict=True))

    @property
    def places(self) -> Int[np.ndarray, "sublattices axes+1"]:
        """Give each sublattice's cell within the supercell, and its site within that."""
        return np.indices(self.shape, np.int32).reshape(len(self.shape), -1).T

    @property
    def links(self) -> list[Link]:
        """List a link for each neighbour of a site."""
        ways = [
            Way(kind, forward, way)
            for kind, bond in _present_bonds(self.lattice).items()
            for forward, way in ((True, bond), (False, bond.reversed()))
        ]
        sites = range(self.lattice.sites_per_cell)
        by_site = ([way for way in ways if way.bond.start == site] for site in sites)
        return list(map(Link, zip(*by_site, strict=True)))

    def reached(self, link: Link) -> Int[np.ndarray, "sublattices 1+axes"]:
        """Find the sublattice that a link leads to from each one, and the step to its supercell."""
        cells, sites = self.places[:, :-1], self.places[:, -1]
        offsets = np.array([way.bond.offset for way in link.ways])[sites]
        ends = np.array([way.bond.end for way in link.ways])[sites]
        steps, there = np.divmod(cells + offsets, np.array(self.period))
        others = np.ravel_multi_index((*there.T, ends), self.shape)
        return np.column_stack([others, steps]).astype(np.int32)


def _present_bonds(lattice: UnitCellLattice) -> dict[int, Bond]:
    return {kind: bond for kind, bond in enumerate(lattice.bonds) if lattice.count_of(bond)}


def _period(lattice: UnitCellLattice, axis: int) -> int:
    """Choose a period that passes every bond along the axis, and divides a periodic side.

    That also parts the ends of every oblique bond, since each steps by 1 along some axis, and it
    keeps every neighbour within one supercell.
    """
    lengths = [
        abs(offset[axis])
        for offset, start, end in _present_bonds(lattice).values()
        if start == end and not any(offset[:axis] + offset[axis + 1 :])
    ]
    side, least = lattice.cells[axis], max(lengths, default=0) + 1
    if not lattice.periodic[axis]:
        return least
    return next((p for p in range(least, _MOST_SUBLATTICES + 1) if side % p == 0), side)


def in_every_lane(state: int | Array) -> Array:
    """Repeat a state in all four lanes of a word."""
    return cast(
        Array, _ONES * (np.uint32(state) if isinstance(state, int) else state.astype(jnp.uint32))
    )


def differs(words: Array, others: Array) -> UInt32[Array, "*shape"]:
    """Give 1 in each lane where the two hold different states, and 0 in the rest."""
    return (((words ^ others) + in_every_lane(ABSENT)) >> np.uint32(7)) & _ONES


def matches(words: Array, others: Array) -> UInt32[Array, "*shape"]:
    """Give 1 in each lane where the two hold the same state, and 0 in the rest."""
    return differs(words, others) ^ _ONES


def lane_sums(terms: Iterable[Array]) -> Array:
    """Add words lane by lane. Each sum must stay below 256."""
    return functools.reduce(operator.add, terms, cast(Array, np.uint32(0)))


def ones_less_zeros(words: Sequence[Array], lane: int) -> Int[Array, "*shape"]:
    """Count the ones less the zeros, among words that hold 0, 1 or `ABSENT`.

    Only `ABSENT` has bit 1 set, and it has bit 0 too.
    """
    odd = lane_sums(each & _ONES for each in words)
    absent = lane_sums((each >> np.uint32(1)) & _ONES for each in words)
    return lane_of(odd + odd - absent, lane) - len(words)


@dataclasses.dataclass(frozen=True)
class SublatticeGrid(WordGrid):
    """Whatever lies past an open edge holds the state `ABSENT`, if a lane is a byte."""

    supercell: Supercell
    lane_bits: int = 8

    @property
    def lanes(self) -> int:
        return 32 // self.lane_bits

    @property
    def slabs(self) -> int:
        return math.gcd(self.supercell.counts[0], self.lanes)

    @property
    def whole_block(self) -> tuple[int, ...]:
        rows, *rest = self.supercell.counts
        return (rows // self.slabs, *rest)

    def interior(self, framed: Array) -> Array:
        return framed[..., *[slice(1, -1)] * len(self.block), :]

    def neighbour(self, stack: Stack, link: Link, sublattice: Array) -> SublatticeWords:
        """Read the states at the far end of a link, for each site of a sublattice."""
        other, *steps = jnp.asarray(self.supercell.reached(link))[sublattice]
        corner = (other, np.int32(0), *(1 + step for step in steps), np.int32(0))
        sizes = (1, stack.shape[1], *self.block, stack.shape[-1])
        return lax.dynamic_slice(stack, corner, sizes, allow_negative_indices=False)[0]

    def join(self, sublattice: Array, lanes: list[Array]) -> SublatticeWords:
        """Make a sublattice's words, from the states in each lane."""
        return join_lanes([self._inside(sublattice, *numbered) for numbered in enumerate(lanes)])

    def write(self, stack: Stack, sublattice: int | Array, words: SublatticeWords) -> Stack:
        """Write a sublattice.

        The halo comes from `words`, since reading it from the stack makes XLA copy that.
        """
        pieces = self._with_halo(words)
        if not on_cpu():  # Each write would be a launch.
            pieces = [((0,) * len(self.block), self._assembled(pieces))]
        for corner, piece in pieces:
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

    def _with_halo(self, words: SublatticeWords) -> list[tuple[tuple[int, ...], Array]]:
        """List the words, their faces and their corners, each with its place in the frame."""
        pieces = [((1,) * len(self.block), words)]
        for axis, wraps in enumerate(self.supercell.lattice.periodic):
            if wraps or (axis == 0 and self.slabs > 1):
                moves = (self.block[axis] - 1, 0, 1), (0, self.block[axis] + 1, -1)
                for (corner, piece), (source, target, turn) in itertools.product(pieces, moves):
                    face = lax.index_in_dim(piece, source, axis + 1)
                    face = self._to_next_slab(face, turn) if axis == 0 else face
                    pieces.append(((*corner[:axis], target, *corner[axis + 1 :]), face))
        return pieces

    def _assembled(self, pieces: list[tuple[tuple[int, ...], Array]]) -> Array:
        """Join the pieces of a frame, in which those past an open edge are `ABSENT`."""
        by_corner, words = dict(pieces), pieces[0][1]

        def joined(corner: tuple[int, ...]) -> Array:
            if (axis := len(corner)) < len(self.block):
                parts = [joined((*corner, place)) for place in (0, 1, self.block[axis] + 1)]
                return jnp.concatenate(parts, axis + 1)
            sides = (n if place == 1 else 1 for place, n in zip(corner, self.block, strict=True))
            shape = len(words), *sides, words.shape[-1]
            return by_corner.get(corner, jnp.full(shape, in_every_lane(ABSENT)))

        return joined(())

    def _to_next_slab(self, face: Array, turn: int) -> Array:
        bits = self.lane_bits * self.chains_per_word
        turned = rotate_left(face, turn * bits)
        if self.supercell.lattice.periodic[0]:
            return turned
        wrapped = np.uint32((2**bits - 1) << (0 if turn == 1 else 32 - bits))
        return (turned & ~wrapped) | (in_every_lane(ABSENT) & wrapped)


def split_sites(
    layout: SublatticeGrid, per_site: Shaped[Array, " rows *shape"], fill: int = 0
) -> Shaped[Array, "sublattices rows slabs 1 *block 1"]:
    """Cut arrays over the sites up by sublattice and slab."""
    supercell, rows = layout.supercell, len(per_site)
    cells = supercell.lattice.cells
    spare = [(0, -side % period) for side, period in zip(cells, supercell.period, strict=True)]
    by_cell = per_site.reshape(rows, *cells, -1)
    padded = jnp.pad(by_cell, [(0, 0), *spare, (0, 0)], constant_values=fill)
    pairs = zip((*supercell.counts, 1), supercell.shape, strict=True)
    apart = jnp.moveaxis(padded.reshape(rows, *itertools.chain(*pairs)), *_woven_axes(layout))
    return apart.reshape(supercell.size, rows, layout.slabs, 1, *layout.block, 1)


def along_link(
    layout: SublatticeGrid, link: Link, per_bond: Shaped[Array, " kinds *cells"]
) -> Shaped[Array, "sublattices 1 slabs 1 *block 1"]:
    """Cut up, as `split_sites` does, the entry of the bond that a link follows from each site."""

    def along(way: Way) -> Array:
        entries = jnp.broadcast_to(per_bond[way.kind], layout.supercell.lattice.cells)
        # A bond's entry is stored in the cell where it starts.
        back = way.bond.reversed().offset
        return entries if way.forward else jnp.roll(entries, back, range(entries.ndim))

    return split_sites(layout, jnp.stack([along(way) for way in link.ways], axis=-1)[None])


def pack_states(layout: SublatticeGrid, states: Int[Array, " chains *shape"]) -> Stack:
    """Convert states to the layout."""
    apart = split_sites(layout, states, ABSENT if layout.lanes == BYTE_LANES else 0)
    cut = apart.reshape(len(apart), -1, layout.chains_per_word, layout.slabs, *layout.block)
    places = (divmod(lane, layout.chains_per_word) for lane in range(layout.lanes))
    words = join_lanes([cut[:, :, chain, slab] for slab, chain in places])
    last = layout.words_last(words.shape[1])
    words = jnp.moveaxis(words, 1, -1)[:, None] if last else words[..., None]

    def put(sublattice: Array, stack: Stack) -> Stack:
        return layout.write(stack, sublattice, words[sublattice])

    framed = (*words.shape[:2], *(length + 2 for length in layout.block), words.shape[-1])
    blank = jnp.full(framed, in_every_lane(ABSENT))
    return jax.lax.fori_loop(0, len(words), put, blank)


def unpack_states(
    layout: SublatticeGrid, stack: Stack, dtype: np.dtype
) -> Int[Array, "chains *cells sites"]:
    """Invert `pack_states`."""
    supercell = layout.supercell
    words = jnp.moveaxis(layout.interior(stack), -1, 1)
    words = words.reshape(len(stack), -1, math.prod(layout.block))
    shifts = np.arange(0, 32, layout.lane_bits, dtype=np.uint32).reshape(1, 1, -1, 1)
    lanes = (words[:, :, None] >> shifts & np.uint32(2**layout.lane_bits - 1)).astype(dtype)
    by_slab = lanes.reshape(*words.shape[:2], layout.slabs, layout.chains_per_word, -1)
    apart = by_slab.swapaxes(2, 3).reshape(*supercell.shape, -1, *supercell.counts, 1)
    woven = jnp.moveaxis(apart, *reversed(_woven_axes(layout)))
    padded = woven.reshape(-1, *map(operator.mul, (*supercell.counts, 1), supercell.shape))
    return padded[:, *map(slice, supercell.lattice.cells)]


def _woven_axes(layout: SublatticeGrid) -> tuple[range, range]:
    """Give the axes within a supercell: each after its count of supercells, and all first."""
    axes = len(layout.supercell.shape)
    return range(2, 2 * axes + 1, 2), range(axes)
