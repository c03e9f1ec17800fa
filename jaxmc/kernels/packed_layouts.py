"""Where the packed kernel keeps its bits: on a checkerboard, in a supercell, or in a graph's rows.

A layout splits the sites into *groups* with no bond inside them, and stores each group as words of
the shape (outer, *block, inner), as in `WordGrid`. It finds each site's neighbour in each of a
fixed number of *directions*. A mask has the shape (groups, 1, *block, 1): all chains share it.

A site may have several bits. Those follow each other along `outer`.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Num, UInt32

from jaxmc.kernels.bitslice import ALL_LANES, NO_LANES, WORD_LANES
from jaxmc.kernels.checkerboard import Checkerboard, Colours
from jaxmc.kernels.colouring import (
    balance_colours,
    balanced_orientation,
    colour_graph,
    interaction_graph,
)
from jaxmc.kernels.grid import WordGrid, join_lanes
from jaxmc.kernels.supercell import (
    SublatticeGrid,
    Supercell,
    along_link,
    pack_states,
    split_sites,
    unpack_states,
)
from jaxmc.kernels.tiles import incidence_tables, is_unrolled, tile_variables
from jaxmc.models import Graph, Lattice, UnitCellLattice
from jaxmc.support.platforms import cached_by_platform, on_cpu
from jaxmc.support.pytree import AnyArray, PyTree, Tree, static
from jaxmc.support.xla import IN_BOUNDS, together

Group: TypeAlias = int | Array
Mask: TypeAlias = UInt32[Array, "groups 1 *block 1"]
Counter: TypeAlias = tuple[UInt32[Array, "1 *block 1"], Group]
"""For each word, a pair of numbers that no other update of a sweep has."""
Draw: TypeAlias = Callable[[Tree, Group, Counter, Array | None], tuple[Array, Tree]]
"""From (state, group, counter, the lanes that may change) to new words, and a term to add up."""
Tally: TypeAlias = Callable[[Group, Sequence[int]], list[list[Array]]]
"""From (group, directions) to lists of words whose set bits are to be counted."""
Ones: TypeAlias = Callable[[list[list[Array]]], Array]

# With fewer words of chains, a graph's loops run along its rows instead.
_FEWEST_WORDS_IN_A_ROW = 8


class PackedLayout(PyTree, abc.ABC):
    """The words of one structure, and how to reach a site's neighbours."""

    @property
    @abc.abstractmethod
    def grid(self) -> WordGrid: ...

    @property
    @abc.abstractmethod
    def groups(self) -> int: ...

    @property
    @abc.abstractmethod
    def kinds(self) -> list[tuple[int, ...]]:
        """List, for each direction, the rows of the couplings that its bonds come from."""

    @property
    @abc.abstractmethod
    def is_open(self) -> bool:
        """Say whether some site lacks a neighbour in some direction."""

    @property
    @abc.abstractmethod
    def is_padded(self) -> bool:
        """Say whether some lanes hold no site."""

    @property
    def has_two_colours(self) -> bool:
        """Say whether every bond joins a group of `colour` 0 to a later one, of colour 1."""
        return self.groups == 2

    def colour(self, group: Group) -> Group:
        """Give a group's colour, if there are two."""
        return group

    @abc.abstractmethod
    def pack(self, bits: Sequence[Bool[Array, " chains *shape"]]) -> Tree:
        """Convert each of the sites' bits to words."""

    @abc.abstractmethod
    def unpack(self, state: Tree, count: int) -> list[Int[Array, "chains sites"]]:
        """Invert `pack`, for sites of this many bits."""

    @abc.abstractmethod
    def site_mask(self, flags: Bool[Array, "*shape"] | None) -> Mask:
        """Mark the flagged sites, or else all."""

    @abc.abstractmethod
    def bond_masks(self, flags: Bool[Array, "*bond_shape"] | None) -> list[Mask]:
        """Mark, for each direction, the sites that have a flagged bond there, or else any bond."""

    @abc.abstractmethod
    def own(self, state: Tree, group: Group) -> Array:
        """Read a group's words."""

    @abc.abstractmethod
    def neighbour(self, state: Tree, group: Group, direction: int) -> Array:
        """Read the neighbour in one direction of every site of a group."""

    @abc.abstractmethod
    def sweep(
        self, draw: Draw, state: Tree, movable: Mask | None, total: Tree
    ) -> tuple[Tree, Tree]:
        """Redraw every site that is `movable` once, and add up the terms that `draw` gives."""

    @abc.abstractmethod
    def count(self, tally: Tally, ones: Ones) -> Num[Array, "lists ..."]:
        """Count the set bits of each list over all groups, seeing each bond `visits` times."""

    @property
    def visits(self) -> int:
        return 1


class CheckerboardLayout(PackedLayout):
    """For a hypercubic lattice. The groups are the two colours."""

    board: Checkerboard = static()
    lattice: Lattice = static()

    @property
    def grid(self) -> Checkerboard:
        return self.board

    @property
    def groups(self) -> int:
        return 2

    @property
    def kinds(self) -> list[tuple[int, ...]]:
        return [(axis,) for axis in self.lattice.bonded_axes for _ in (1, -1)]

    @property
    def is_open(self) -> bool:
        return not all(self.board.periodic[axis] for axis, _ in self.board.directions)

    @property
    def is_padded(self) -> bool:
        return self.board.is_padded

    @property
    def has_two_colours(self) -> bool:
        return not self.board.odd_periodic_axes

    def pack(self, bits: Sequence[Array]) -> Colours:
        return jax.tree.map(lambda *each: jnp.concatenate(each), *map(self.board.pack, bits))

    def unpack(self, state: Colours, count: int) -> list[Array]:
        parts = zip(*(jnp.split(colour, count) for colour in state), strict=True)
        return [self.board.unpack(colours, np.dtype(np.int8)) for colours in parts]

    def site_mask(self, flags: Array | None) -> Mask:
        if flags is not None:
            return self.board.lane_masks(self.board.split_sites(flags))
        sides = enumerate(self.board.sides)
        return functools.reduce(jnp.bitwise_and, (self._before(axis, side) for axis, side in sides))

    def bond_masks(self, flags: Array | None) -> list[Mask]:
        board, masks = self.board, []
        for axis, step in board.directions:
            if board.periodic[axis]:
                masks.append(jnp.full((2, *(1,) * (len(board.sides) + 2)), ALL_LANES))
            else:
                masks.append(
                    self._before(axis, board.sides[axis] - 1)
                    if step == 1
                    else ~self._before(axis, 1)
                )
        if flags is None:
            return masks
        # All directions at once, which compiles sooner.
        axes = self.lattice.bonded_axes
        ends = jnp.stack([jnp.roll(flags[a], shift, a) for a in axes for shift in (0, 1)], axis=-1)
        flagged = board.lane_masks(board.split_sites(ends, len(masks)).swapaxes(1, 2))
        return list(map(jnp.bitwise_and, masks, jnp.unstack(flagged, axis=1)))

    def own(self, state: Colours, group: Group) -> Array:
        return self.board.interior(state[group])

    def neighbour(self, state: Colours, group: Group, direction: int) -> Array:
        return self.board.neighbour(state, int(group), *self.board.directions[direction])

    def sweep(
        self, draw: Draw, state: Colours, movable: Mask | None, total: Tree
    ) -> tuple[Colours, Tree]:
        board = self.board

        def both_colours(carry: tuple[Colours, Tree], turn: Tree) -> tuple[Tree, None]:
            (state, total), (first, masks) = carry, turn
            for colour in (0, 1):
                mask = None if masks is None else masks[colour]
                words, term = draw(state, colour, (board.positions(), first + colour), mask)
                words, term = together(words, term)
                state, total = board.replace(state, colour, words), _add(total, term)
            return (state, total), None

        if self.has_two_colours:
            return both_colours((state, total), (0, movable))[0]
        last = (~self._before(axis, board.sides[axis] - 1) for axis in board.odd_periodic_axes)
        boundary = functools.reduce(jnp.bitwise_xor, last)
        passes = jnp.stack([~boundary, boundary])
        passes = passes if movable is None else passes & movable[None]
        (state, total), _ = lax.scan(
            both_colours, (state, total), (np.array([0, 2], np.int32), passes)
        )
        return board.replace(state, 0, board.interior(state[0])), total

    def count(self, tally: Tally, ones: Ones) -> Array:
        every = range(len(self.kinds))
        # With two colours every bond has one end of each. Else it is counted where it starts.
        # Read from colour 0, it shares nothing with the last update that XLA could store.
        directions = (every, ()) if self.has_two_colours else (every[::2],) * 2
        pairs = zip(*map(tally, (0, 1), directions), strict=True)
        return self.board.total(ones([first + second for first, second in pairs]))

    def _before(self, axis: int, end: int) -> Mask:
        """Mark the lanes whose coordinate along an axis is below `end`."""
        board = self.board
        places = jnp.stack([board.coordinate(colour, axis) for colour in (0, 1)])
        if axis:
            return jnp.where(places < end, ALL_LANES, NO_LANES)
        slabs = jnp.clip((end - places - 1) // board.block[0] + 1, 0, board.slabs)
        return ~(ALL_LANES << (slabs * board.chains_per_word).astype(jnp.uint32))


class StackedLayout(PackedLayout):
    """All groups in one array, so that one compiled update serves them all."""

    @abc.abstractmethod
    def write(self, state: Array, group: Group, words: Array) -> Array:
        """Replace a group's words."""

    def counter(self, group: Group) -> Counter:
        return self.grid.positions(), group

    def sweep(
        self, draw: Draw, state: Array, movable: Mask | None, total: Tree
    ) -> tuple[Array, Tree]:
        def drawn(state: Array, group: Group, total: Tree) -> tuple[Array, Tree]:
            mask = None if movable is None else movable[group]
            words, term = draw(state, group, self.counter(group), mask)
            return words, _add(total, term)

        def at_once(group: Group, carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
            words, total = together(*drawn(carry[0], group, carry[1]))
            return self.write(carry[0], group, words), total

        if not on_cpu():
            # A supercell's groups are many, and each update takes seconds to compile.
            unroll = isinstance(self, GraphLayout) and is_unrolled(self.groups)
            return lax.fori_loop(0, self.groups, at_once, (state, total), unroll=unroll)

        # A draw that XLA fuses with a write to the array it reads is scalar. So each turn writes
        # what the turn before drew, and the first puts back what is already there.
        def turn(group: Array, carry: tuple[Array, Array, Tree]) -> tuple[Array, Array, Tree]:
            state, words, total = carry
            state = self.write(state, jnp.maximum(group - 1, 0), words)
            return state, *drawn(state, group, total)

        state, words, total = lax.fori_loop(
            0, self.groups, turn, (state, self.own(state, 0), total)
        )
        return self.write(state, self.groups - 1, words), total

    def count(self, tally: Tally, ones: Ones) -> Array:
        every = range(len(self.kinds))
        if is_unrolled(self.groups):
            by_list = zip(*(tally(group, every) for group in range(self.groups)), strict=True)
            return ones([list(itertools.chain(*parts)) for parts in by_list])
        counts = lax.map(lambda group: ones(tally(group, every)), jnp.arange(self.groups))
        return counts.sum(axis=0, dtype=counts.dtype)


class SupercellLayout(StackedLayout):
    """For a triangular, honeycomb or next-nearest lattice. The groups are its sublattices."""

    sublattices: SublatticeGrid = static()

    @property
    def grid(self) -> SublatticeGrid:
        return self.sublattices

    @property
    def groups(self) -> int:
        return self.grid.supercell.size

    @property
    def kinds(self) -> list[tuple[int, ...]]:
        return [link.kinds for link in self.grid.supercell.links]

    @property
    def is_open(self) -> bool:
        lattice = self.grid.supercell.lattice
        return 2 * lattice.bond_count < len(self.kinds) * lattice.size

    @property
    def is_padded(self) -> bool:
        supercell = self.grid.supercell
        return math.prod(supercell.counts) * supercell.size > supercell.lattice.size

    @property
    def visits(self) -> int:
        return 2

    def pack(self, bits: Sequence[Array]) -> Array:
        return jnp.concatenate([pack_states(self.grid, each) for each in bits], axis=1)

    def unpack(self, state: Array, count: int) -> list[Array]:
        parts = (unpack_states(self.grid, x, np.dtype(np.int8)) for x in jnp.split(state, count, 1))
        return [part.reshape(len(part), -1) for part in parts]

    def site_mask(self, flags: Array | None) -> Mask:
        flags = jnp.ones(self.grid.supercell.lattice.shape, bool) if flags is None else flags
        return self.grid.lane_masks(split_sites(self.grid, flags[None])[:, 0])

    def bond_masks(self, flags: Array | None) -> list[Mask]:
        grid, lattice = self.grid, self.grid.supercell.lattice
        exists = (lattice.has_bond(bond, jnp) for bond in lattice.bonds)
        bonds = jnp.stack([jnp.broadcast_to(each, lattice.cells) for each in exists])
        bonds = bonds if flags is None else bonds & flags
        return [grid.lane_masks(along_link(grid, x, bonds)[:, 0]) for x in grid.supercell.links]

    def own(self, state: Array, group: Group) -> Array:
        return self.grid.interior(state[group])

    def neighbour(self, state: Array, group: Group, direction: int) -> Array:
        return self.grid.neighbour(state, self.grid.supercell.links[direction], jnp.asarray(group))

    def write(self, state: Array, group: Group, words: Array) -> Array:
        return self.grid.write(state, group, words)


class TileGrid(WordGrid):
    """The rows of one tile. The 32 lanes of a word are 32 chains."""

    lanes, slabs = WORD_LANES, 1

    def __init__(self, rows: int) -> None:
        self._rows = rows

    @property
    def whole_block(self) -> tuple[int, ...]:
        return (self._rows,)

    def words_last(self, words: int) -> bool:
        return words >= _FEWEST_WORDS_IN_A_ROW


class GraphLayout(StackedLayout):
    """For any graph of small degree. The groups are tiles of one colour.

    Direction d leads to each variable's d-th neighbour. Padding is -1 in `variables` and `edges`.
    """

    variables: Int[AnyArray, "tiles rows"]
    neighbours: Int[AnyArray, "degree tiles rows"]
    edges: Int[AnyArray, "degree tiles rows"]
    starts: UInt32[AnyArray, "half_degree tiles 1 rows 1"]
    """Marks the edges that start at a variable. Those come first among its neighbours."""
    row_of: Int[AnyArray, " variables"]
    is_regular: bool = static()
    tiles_of_first_colour: int | None = static()
    """None unless the graph has two colours."""

    @classmethod
    @cached_by_platform
    def of(cls, structure: Graph) -> Self:
        edges, size = balanced_orientation(structure.edge_list()), structure.size
        owner, other = edges.T.reshape(-1), edges[:, ::-1].T.reshape(-1)
        degrees, nothing = np.bincount(owner, minlength=size), np.zeros(size, bool)
        graph = interaction_graph(size, [edges], nothing)
        colours = balance_colours(graph, colour_graph(graph))
        tiling = tile_variables(colours, nothing, np.full((size, 1), degrees.max()))
        ends = incidence_tables(tiling, owner)[0].swapaxes(0, 1)
        neighbour_row = np.append(tiling.row_of[other], 0).astype(np.int32)
        edge = np.append(np.tile(np.arange(len(edges)), 2), -1).astype(np.int32)
        variables, is_regular = tiling.stages[0].variables.astype(np.int32), not np.ptp(degrees)
        is_start = ends[: math.ceil(len(ends) / 2), :, None, :, None] < len(edges)
        starts = np.where(is_start, ALL_LANES, NO_LANES)
        first_tiles = variables[colours[variables[:, 0]] == 0]
        tables = variables, neighbour_row[ends], edge[ends], starts, tiling.row_of
        return cls(*tables, is_regular, len(first_tiles) if colours.max() == 1 else None)

    @property
    def grid(self) -> TileGrid:
        return TileGrid(self.variables.shape[1])

    @property
    def groups(self) -> int:
        return len(self.variables)

    @property
    def kinds(self) -> list[tuple[int, ...]]:
        return [(0,)] * len(self.neighbours)

    @property
    def is_open(self) -> bool:
        return not self.is_regular

    @property
    def is_padded(self) -> bool:
        return self.variables.size > len(self.row_of)

    @property
    def has_two_colours(self) -> bool:
        return self.tiles_of_first_colour is not None

    def colour(self, group: Group) -> Group:
        return jnp.asarray(group >= cast(int, self.tiles_of_first_colour), jnp.int32)

    def pack(self, bits: Sequence[Array]) -> Array:
        def words(chains: Array) -> Array:
            lanes = chains.reshape(-1, WORD_LANES, len(self.row_of))
            rows = join_lanes(jnp.unstack(lanes, axis=1))[:, jnp.ravel(self.variables)]
            return rows.T[None] if self.grid.words_last(len(rows)) else rows[..., None]

        return jnp.concatenate(list(map(words, bits)))

    def unpack(self, state: Array, count: int) -> list[Array]:
        words = state[:, self.row_of].swapaxes(1, 2).reshape(count, -1, 1, len(self.row_of))
        bits = words >> np.arange(WORD_LANES, dtype=np.uint32).reshape(1, 1, -1, 1) & 1
        return list(bits.astype(jnp.int8).reshape(count, -1, len(self.row_of)))

    def site_mask(self, flags: Array | None) -> Mask:
        return self._mask(self.variables, flags)

    def bond_masks(self, flags: Array | None) -> list[Mask]:
        return list(self._mask(self.edges, flags))

    def own(self, state: Array, group: Group) -> Array:
        rows = self.variables.shape[1]
        return lax.dynamic_slice_in_dim(state, group * rows, rows, 1, allow_negative_indices=False)

    def neighbour(self, state: Array, group: Group, direction: int) -> Array:
        return state.at[:, jnp.asarray(self.neighbours)[direction, group]].get(**IN_BOUNDS)

    def counter(self, group: Group) -> Counter:
        # By variable, so that the cut into tiles changes no draw.
        return jnp.asarray(self.variables)[group].astype(jnp.uint32)[None, :, None], 0

    def write(self, state: Array, group: Group, words: Array) -> Array:
        first = group * self.variables.shape[1]
        return lax.dynamic_update_slice_in_dim(state, words, first, 1, allow_negative_indices=False)

    def count(self, tally: Tally, ones: Ones) -> Array:
        def of_starts(group: Group, _: Sequence[int]) -> list[list[Array]]:
            bonds, *others = tally(group, range(len(self.starts)))  # A graph has one bundle.
            masks = jnp.asarray(self.starts)[:, group, None]
            return [list(map(jnp.bitwise_and, bonds, masks)), *others]

        return super().count(of_starts, ones)

    @staticmethod
    def _mask(places: AnyArray, flags: Array | None) -> Mask:
        chosen = places >= 0 if flags is None else (places >= 0) & jnp.ravel(flags)[places]
        return jnp.where(chosen, ALL_LANES, NO_LANES)[..., None, :, None]


def layout_for(structure: Lattice | UnitCellLattice | Graph) -> PackedLayout:
    """Choose the layout of a structure that has at least one bond."""
    if isinstance(structure, Lattice):
        return CheckerboardLayout(Checkerboard.of(structure, lane_bits=1), structure)
    if isinstance(structure, UnitCellLattice):
        return SupercellLayout(SublatticeGrid(Supercell.of(structure), lane_bits=1))
    return GraphLayout.of(structure)


def _add(total: Tree, term: Tree) -> Tree:
    return jax.tree.map(jnp.add, total, term)
