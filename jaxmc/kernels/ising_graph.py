"""Graph-coloured sweeps of Ising models, two chains to a word.

A word is one byte, so that the neighbours of a large graph stay in the caches. A tile's two
halves are updated together, so that two chains of two rows use up one Threefry block.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, UInt8

from jaxmc.kernels.base import AnnealingSweep, BoundingKernel, BoundingSweep, Kernel, require_fit
from jaxmc.kernels.colouring import balance_colours, colour_graph, interaction_graph
from jaxmc.kernels.heat_bath import bernoulli, log_cosh_difference
from jaxmc.kernels.random_bits import key_words, site_words, uniform
from jaxmc.kernels.site_states import spin_of
from jaxmc.kernels.tiles import (
    Packing,
    incidence_tables,
    stage_rows,
    sweep_tiles,
    tile_variables,
)
from jaxmc.models import Graph, Ising, Lattice, Model
from jaxmc.models.unit_cell import UnitCellLattice
from jaxmc.support.platforms import cached_by_platform, on_cpu
from jaxmc.support.pytree import AnyArray, StaticArray, Tree, static
from jaxmc.support.xla import gather, stored, sum_of_terms

# The chains of a word share their gathers. With more of them, 32 chains would make too few words
# to fill a vector register.
_LANES = 2
_LANE_BITS = np.uint8(1) << np.arange(_LANES, dtype=np.uint8)
_MOST_UNROLLED_NEIGHBOURS = 16
# Long sums go in this many stretches side by side, so that less is left to reduce.
_FOLDS = 8


Rows: TypeAlias = UInt8[Array, "rows words"]
JoinedRows: TypeAlias = UInt8[Array, "half words"]
"""A tile whose words hold the lanes of a row of its first half, and then those of its second."""


class GraphTiles(NamedTuple):
    """(tiles, rows) variables, and (tiles, degree, rows) rows of neighbours and their edges."""

    variables: AnyArray
    neighbours: AnyArray
    edges: AnyArray


class Terms(NamedTuple):
    """Each edge and then each row, so that an accelerator measures them all in one launch.

    A row is like an edge to a spin of +1.
    """

    ends: Int[Array, "2 terms"]
    is_edge: UInt8[Array, " terms"]
    """All ones or all zeros."""
    weights: Float[Array, "2 terms"]
    """In the energy, and in the sum of the spins."""


class GraphParameters(NamedTuple):
    tile_couplings: list[Array]
    row_fields: Array
    row_counts: Array
    """1 for a variable's row, and 0 for padding."""
    edge_couplings: Array
    beta: Float[Array, "lanes words"]
    terms: Terms | None


class IsingGraphKernel(Kernel):
    """For an Ising model on any graph."""

    first_rows: tuple[int, ...] = static()
    stages: tuple[GraphTiles, ...]
    row_of: AnyArray
    variable_of: AnyArray
    edge_rows: AnyArray
    halves: tuple[int, ...] = static()
    """For each stage 2, or 1 if its tiles have one row."""

    @abc.abstractmethod
    def _update(
        self, key: Array, state: Rows, variables: list[Array], log_odds: list[Array]
    ) -> JoinedRows:
        """Draw new words for a tile, from each half's variables and each lane's log odds of +1."""

    @staticmethod
    def fits(model: Model) -> bool:
        return isinstance(model, Ising)

    @classmethod
    def for_model(cls, model: Model) -> Self:
        require_fit(cls, cls.fits(model), "an Ising model", model)
        layout = _graph_layout(cast(Ising, model).structure, StaticArray(model.observed))
        return cls(*layout, tuple(min(stage.variables.shape[1], 2) for stage in layout[1]))

    @property
    def chain_multiple(self) -> int:
        return _LANES

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> GraphParameters:
        model = cast(Ising, model)
        couplings = jnp.asarray(model.edge_couplings())
        padded = jnp.append(couplings, 0.0)
        fields = jnp.broadcast_to(model.field, model.shape).reshape(-1)
        counts = jnp.zeros(len(self.variable_of), couplings.dtype).at[self.row_of].set(1)
        row_fields, terms = counts * fields[self.variable_of], None
        if not on_cpu():
            rows = jnp.broadcast_to(jnp.arange(len(counts), dtype=jnp.int32), (2, len(counts)))
            ends = jnp.concatenate([self.edge_rows.T, rows], axis=1)
            weights = (
                -jnp.concatenate([couplings, row_fields]),
                jnp.pad(counts, (len(couplings), 0)),
            )
            is_edge = jnp.pad(jnp.full(len(couplings), 255, jnp.uint8), (0, len(counts)))
            terms = lax.optimization_barrier(Terms(ends, is_edge, jnp.stack(weights)))
        by_tile, by_lane = [padded[stage.edges] for stage in self.stages], beta.reshape(-1, _LANES)
        return GraphParameters(by_tile, row_fields, counts, couplings, by_lane.T, terms)

    def _reordered(
        self, model: Model, parameters: GraphParameters, beta: Array, order: Array
    ) -> Tree:
        return parameters._replace(beta=beta.reshape(-1, _LANES).T)

    def sweep(self, keys: Key[Array, " chains"], parameters: GraphParameters, state: Rows) -> Rows:
        key = key_words(keys, _LANES)[:, None]

        def update(state: Rows, halves: list[tuple[Array, ...]]) -> tuple[JoinedRows, None]:
            log_odds = [
                2 * beta[None] * (each + fields[:, None])
                for _, neighbours, couplings, fields in halves
                for beta, each in zip(
                    parameters.beta, neighbour_fields(state, neighbours, couplings), strict=True
                )
            ]
            return self._update(key, state, [half[0] for half in halves], log_odds), None

        return self._sweep_halves(update, state, self.weighted_tiles(parameters))[0]

    def _sweep_halves(
        self,
        update: Callable[[Rows, list[tuple[Array, ...]]], tuple[JoinedRows, Tree]],
        state: Rows,
        stages: Sequence[tuple[AnyArray, ...]],
    ) -> tuple[Rows, list[Tree]]:
        """Sweep each stage, with an update that is given the arrays of each half of a tile."""
        shape = state.shape
        # A CPU copies short rows one at a time, so flatten them where an int32 can index that.
        width = shape[1] if state.size < 2**31 else 1

        def of_tile(halves: int, flat: Array, tile: tuple[Array, ...]) -> tuple[Array, Tree]:
            split = (jnp.split(each, halves, axis=-1) for each in tile)
            return update(flat.reshape(shape), list(zip(*split, strict=True)))

        flat, outputs = state.reshape(len(state) * width, -1), []
        for first, halves, tiles in zip(self.first_rows, self.halves, stages, strict=True):
            step, rows = functools.partial(of_tile, halves), tiles[0].shape[1]
            flat, output = sweep_tiles(
                step, flat, first * width, rows * width, tiles, packing=_packing(halves, shape[1])
            )
            outputs.append(output)
        return flat.reshape(shape), outputs

    def weighted_tiles(self, parameters: GraphParameters) -> list[tuple[AnyArray, ...]]:
        """List each stage's variables, neighbours, couplings and fields."""
        stages = zip(self.first_rows, self.stages, parameters.tile_couplings, strict=True)
        return [
            (
                variables,
                neighbours,
                couplings,
                parameters.row_fields[first : first + variables.size].reshape(variables.shape),
            )
            for first, (variables, neighbours, _), couplings in stages
        ]

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Array:
        up = (spins > 0).reshape(-1, _LANES, model.size).T
        words = jnp.where(up, _LANE_BITS[None, :, None], np.uint8(0)).sum(1, dtype=jnp.uint8)
        return words[self.variable_of]

    def decode(self, model: Model, state: Array) -> Int[Array, " chains *shape"]:
        up = gather(state, self.row_of).T[:, None] & _LANE_BITS[None, :, None] != 0
        return model.values_of(up.astype(model.dtype)).reshape(-1, *model.shape)

    def measure(
        self, model: Model, parameters: GraphParameters, state: Array
    ) -> tuple[Array, Array]:
        model = cast(Ising, model)

        def unlike(part: slice) -> Array:
            first, second = (_gather_by_lane(state, ends) for ends in self.edge_rows[part].T)
            return first ^ second

        def spins(part: slice) -> Array:
            return state[part, None]

        if parameters.terms:
            return _measure_at_once(parameters.terms, state, model.size)
        spin_sum = _signed_sum(parameters.row_counts, spins)
        energy = _signed_sum(parameters.edge_couplings, unlike)
        if np.ndim(model.field):
            energy -= _signed_sum(parameters.row_fields, spins)
        else:
            energy -= model.field * spin_sum
        return energy.T.reshape(-1), spin_sum.T.reshape(-1) / model.size


class IsingGraphGibbs(IsingGraphKernel, BoundingKernel):
    """The heat bath for an Ising model on any graph."""

    _is_heat_bath = True

    def _update(
        self, key: Array, state: Rows, variables: list[Array], log_odds: list[Array]
    ) -> JoinedRows:
        return draw_words(key, variables, log_odds)

    def _annealing_sweep(self, model: Model, chains: int) -> AnnealingSweep:
        # A clamped spin is never updated, so its share of a bond's beta would never rise.
        if model.evidence is not None:
            return super()._annealing_sweep(model, chains)
        stages, weighted = [], self.weighted_tiles(self.prepare(model, jnp.zeros(chains)))
        for first, tiles in zip(self.first_rows, weighted, strict=True):
            variables, neighbours, couplings, _ = tiles
            earlier = neighbours < stage_rows(first, variables)[:, None]
            stages.append((*tiles, jnp.where(earlier, couplings, 0)))

        def sweep(keys: Array, step: Array, state: Rows) -> tuple[Rows, Array]:
            (beta, delta), key = step, key_words(keys, _LANES)[:, None]

            def lanes_of(state: Rows, half: tuple[Array, ...]) -> Iterator[tuple[Array, Array]]:
                """Yield each lane's log odds and its incremental log weight."""
                variables, neighbours, couplings, fields, to_earlier = half
                old = neighbour_fields(state, neighbours, beta * couplings + delta / 2 * to_earlier)
                sums = neighbour_fields(state, neighbours, couplings)
                for old_sum, plain_sum in zip(old, sums, strict=True):
                    before = old_sum + beta * fields[:, None]
                    change = delta * (plain_sum / 2 + fields[:, None])
                    increment = log_cosh_difference(before, change)
                    yield 2 * (before + change), jnp.where(variables[:, None] >= 0, increment, 0)

            def update(
                state: Rows, halves: list[tuple[Array, ...]]
            ) -> tuple[JoinedRows, list[Array]]:
                lanes = [lane for half in halves for lane in lanes_of(state, half)]
                log_odds, terms = map(list, zip(*lanes, strict=True))
                # Stacked here, the increments of a tile of one row crash XLA's CPU compiler.
                increments = [sum_of_terms(terms[lane::_LANES], [0]) for lane in range(_LANES)]
                return draw_words(key, [half[0] for half in halves], log_odds), increments

            state, increments = self._sweep_halves(update, state, stages)
            log_weight = jnp.zeros(chains)
            for lanes in increments:
                log_weight += jnp.stack([lane.sum(axis=0) for lane in lanes], axis=-1).reshape(-1)
            return state, log_weight

        return sweep

    @classmethod
    def can_bound(cls, model: Model) -> bool:
        return IsingGraphGibbs.fits(model) and model.evidence is None

    def bounding_sweep(self, model: Model, parameters: Array, chains: int) -> BoundingSweep:
        """Run ordinary Gibbs on a graph with two rows for each spin: its lower and its upper bound.

        Both rows draw the same uniform. A bound reads its neighbours' like bounds across a positive
        coupling, and their opposite bounds across a negative one.
        """
        beta, single = parameters, self.prepare(model, jnp.full(chains, parameters))
        couplings = [jnp.repeat(each, 2, axis=-1) for each in single.tile_couplings]
        doubled = single._replace(tile_couplings=couplings, row_fields=single.row_fields.repeat(2))

        def crossed(stage: GraphTiles, coupling: Array) -> GraphTiles:
            upper = jnp.arange(coupling.shape[-1])[None, None] % 2 == 1
            reads_upper = upper ^ (jnp.sign(beta) * coupling < 0)
            return stage._replace(
                variables=jnp.repeat(stage.variables, 2, axis=-1),
                neighbours=2 * jnp.repeat(stage.neighbours, 2, axis=-1) + reads_upper,
            )

        cover = dataclasses.replace(
            self,
            first_rows=tuple(2 * first for first in self.first_rows),
            stages=tuple(map(crossed, self.stages, couplings)),
        )
        return lambda keys, state: cover.sweep(keys, doubled, state)

    def widest_bounds(self, model: Model, chains: int) -> Rows:
        ones = jnp.ones((chains, *model.shape), model.dtype)
        rows = jnp.stack([self.encode(model, sign * ones) for sign in (-1, 1)], axis=1)
        return rows.reshape(-1, rows.shape[-1])

    def decode_bounds(self, model: Model, state: Rows) -> Int[Array, "2 chains *shape"]:
        return jnp.stack([self.decode(model, state[side::2]) for side in (0, 1)])


def draw_words(
    key: Array,
    variables: list[Array],
    log_odds: list[Array],
    draw: Callable[[Array, Array], Array] = bernoulli,
) -> JoinedRows:
    """Draw a bit for each lane of a tile, from that lane's log odds and a uniform."""
    noise = site_words(key, variables[0].astype(jnp.uint32)[:, None])
    lanes = (
        jnp.where(draw(odds, uniform(noise[lane])), np.uint32(1 << lane), np.uint32(0))
        for lane, odds in enumerate(log_odds)
    )
    return functools.reduce(operator.or_, lanes).astype(jnp.uint8)


def join_halves(halves: Sequence[Rows]) -> JoinedRows:
    """Put the lanes of a tile's halves side by side."""
    shifted = (half << np.uint8(_LANES * number) for number, half in enumerate(halves))
    return functools.reduce(operator.or_, shifted)


def _packing(halves: int, words: int) -> Packing:
    """Convert between `JoinedRows` and a state whose rows may be flattened."""

    def write(state: Array, joined: Array, row: Array) -> Array:
        joined = joined.reshape(-1, state.shape[1])
        runs = [joined >> np.uint8(_LANES * h) & np.uint8(2**_LANES - 1) for h in range(halves)]
        for half, run in enumerate(runs if on_cpu() else [jnp.concatenate(runs)]):
            state = lax.dynamic_update_slice_in_dim(
                state, run, row + half * len(run), axis=0, allow_negative_indices=False
            )
        return state

    return Packing(lambda rows: join_halves(jnp.split(rows.reshape(-1, words), halves)), write)


def neighbour_fields(state: Array, neighbours: Array, couplings: Array) -> list[Array]:
    """Sum J s over each row's neighbours, as one (rows, words) array for each lane."""
    # On an accelerator a reduction is a launch of its own.
    if len(neighbours) > _MOST_UNROLLED_NEIGHBOURS * (1 if on_cpu() else 2):
        sums = _signed_sum(couplings, lambda part: _gather_by_lane(state, neighbours[part]))
        return [sums[:, lane] for lane in range(_LANES)]
    terms = [
        (weight[:, None], _gather_rows(state, rows))
        for weight, rows in zip(couplings, neighbours, strict=True)
    ]
    return [
        functools.reduce(operator.add, (weight * spin_of(words, lane) for weight, words in terms))
        for lane in range(_LANES)
    ]


def _measure_at_once(terms: Terms, state: Rows, size: int) -> tuple[Array, Array]:
    # Each sum and lane gathers for itself, since XLA would write a shared gather to memory.
    shape = 2, _LANES, len(terms.is_edge)
    first, second = (_gather_rows(state, jnp.broadcast_to(rows, shape)) for rows in terms.ends)
    words = first ^ (~second & terms.is_edge[None, None, :, None])
    signs = spin_of(words, np.arange(_LANES)[None, :, None, None])
    sums = sum_of_terms([terms.weights[:, None, :, None] * signs], [2])
    energy, spin_sum = sums.mT.reshape(2, -1)
    return energy, spin_sum / size


def _gather_rows(state: Rows, rows: Int[AnyArray, "*shape"]) -> UInt8[Array, "*shape words"]:
    """Gather by unsigned indices, which XLA clamps on one side only. Indexing would sign them."""
    axes = lax.GatherDimensionNumbers((rows.ndim,), (0,), (0,))
    indices = jnp.asarray(rows, jnp.uint32)[..., None]
    return lax.gather(state, indices, axes, (1, state.shape[1]), mode="promise_in_bounds")


def _gather_by_lane(
    state: Rows, rows: Int[AnyArray, "*shape"]
) -> UInt8[Array, "*shape lanes words"]:
    """Gather for each lane apart, since XLA would write a shared gather to memory."""
    return _gather_rows(state, jnp.broadcast_to(rows[..., None], (*rows.shape, _LANES)))


def _signed_sum(
    weights: Float[Array, " terms *shape"], words_in: Callable[[slice], Array]
) -> Float[Array, "*shape lanes words"]:
    """Add the weights of the terms whose bit is set for a chain, and subtract the rest.

    `words_in` gives the words of some terms, in a shape that broadcasts against the lanes.
    """
    length, bits = len(weights) // _FOLDS, _LANE_BITS.reshape(*(1,) * weights.ndim, -1, 1)
    parts = [slice(fold * length, (fold + 1) * length) for fold in range(_FOLDS)]
    parts.append(slice(_FOLDS * length, None))
    *folds, rest = (
        weights[part, ..., None, None] * jnp.where(words_in(part) & bits != 0, 1.0, -1.0)
        for part in parts
    )
    if on_cpu() and weights.ndim > 1:
        # A tile's reductions are so short that XLA would fuse them, and leave the gathers scalar.
        folds = [stored(functools.reduce(operator.add, folds))]
    return sum_of_terms(folds, [0]) + rest.sum(axis=0)


@cached_by_platform
def _graph_layout(
    structure: Lattice | UnitCellLattice | Graph, observed: StaticArray
) -> tuple[tuple[int, ...], tuple[GraphTiles, ...], np.ndarray, np.ndarray, np.ndarray]:
    """Compute the fields of an `IsingGraphKernel`."""
    edges = structure.edge_list()
    clamped = np.zeros(structure.size, bool)
    clamped[observed.array] = True
    owner, other = edges.T.reshape(-1), edges[:, ::-1].T.reshape(-1)
    degrees = np.maximum(np.bincount(owner, minlength=structure.size), 1)
    graph = interaction_graph(structure.size, [edges], clamped)
    colours = colour_graph(graph)
    tiling = tile_variables(colours, clamped, degrees[:, None], paired=True)
    if len(tiling.stages) == 1:  # With more, balancing would spread each stage over more colours.
        free = np.flatnonzero(~clamped)
        colours[free] = balance_colours(graph[free][:, free], colours[free])
        tiling = tile_variables(colours, clamped, degrees[:, None], paired=True)
    # Padding points at row 0 through an extra edge of coupling 0.
    neighbour_row = np.append(tiling.row_of[other], 0).astype(np.int32)
    edge = np.append(np.tile(np.arange(len(edges)), 2), len(edges)).astype(np.int32)
    stages = tuple(
        GraphTiles(stage.variables.astype(np.int32), neighbour_row[ends], edge[ends])
        for stage, ends in zip(tiling.stages, incidence_tables(tiling, owner), strict=True)
    )
    first_rows = tuple(stage.first_row for stage in tiling.stages)
    return first_rows, stages, tiling.row_of, tiling.variable_of, tiling.row_of[edges]
