"""Graph-coloured sweeps of Ising models, two chains to a word.

A word is one byte, so that the neighbours of a large graph stay in the caches.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Key, UInt8

from jaxmc.kernels.base import AnnealingSweep, BoundingKernel, BoundingSweep, Kernel, require_fit
from jaxmc.kernels.colouring import colour_graph, interaction_graph
from jaxmc.kernels.heat_bath import bernoulli, log_cosh_difference
from jaxmc.kernels.random_bits import key_words, site_words, uniform
from jaxmc.kernels.tiles import (
    incidence_tables,
    stage_rows,
    sweep_stages,
    tile_variables,
)
from jaxmc.models import Graph, Ising, Lattice, Model
from jaxmc.models.unit_cell import UnitCellLattice
from jaxmc.support.pytree import AnyArray, StaticArray, static
from jaxmc.support.xla import gather, sum_of_terms

# The chains of a word share their gathers and one Threefry block. With more of them, 32 chains
# would make too few words to fill a vector register.
_LANES = 2
LANE_BITS = np.uint32(1) << np.arange(_LANES, dtype=np.uint32)
_MOST_UNROLLED_NEIGHBOURS = 16
# Sums over edges go in this many stretches side by side, so that less is left to reduce.
_FOLDS = 8


Rows: TypeAlias = UInt8[Array, "rows words"]


class GraphTiles(NamedTuple):
    """(tiles, rows) variables, and (tiles, degree, rows) rows of neighbours and their edges."""

    variables: AnyArray
    neighbours: AnyArray
    edges: AnyArray


class GraphParameters(NamedTuple):
    tile_couplings: list[Array]
    row_fields: Array
    edge_couplings: Array
    beta: Float[Array, "lanes words"]


class IsingGraphKernel(Kernel):
    """For an Ising model on any graph."""

    first_rows: tuple[int, ...] = static()
    stages: tuple[GraphTiles, ...]
    row_of: AnyArray
    variable_of: AnyArray
    edge_rows: AnyArray

    @abc.abstractmethod
    def _update(self, key: Array, state: Array, variables: Array, log_odds: list[Array]) -> Array:
        """Draw new words for a tile, from each lane's log odds of +1."""

    @staticmethod
    def fits(model: Model) -> bool:
        return isinstance(model, Ising)

    @classmethod
    def for_model(cls, model: Model) -> Self:
        require_fit(cls, cls.fits(model), "an Ising model", model)
        return cls(*_graph_layout(cast(Ising, model).structure, StaticArray(model.observed)))

    @property
    def chain_multiple(self) -> int:
        return _LANES

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> GraphParameters:
        model = cast(Ising, model)
        couplings = jnp.asarray(model.edge_couplings())
        padded = jnp.append(couplings, 0.0)
        fields = jnp.broadcast_to(model.field, model.shape).reshape(-1)
        return GraphParameters(
            [padded[stage.edges] for stage in self.stages],
            fields[self.variable_of],
            couplings,
            beta.reshape(-1, _LANES).T,
        )

    def sweep(self, keys: Key[Array, " chains"], parameters: GraphParameters, state: Rows) -> Rows:
        key = key_words(keys, _LANES)[:, None]

        def update(_: int, state: Rows, tile: tuple[Array, ...]) -> tuple[Rows, None]:
            variables, neighbours, couplings, fields = tile
            sums = neighbour_fields(state, neighbours, couplings)
            log_odds = [
                2 * beta[None] * (each + fields[:, None])
                for beta, each in zip(parameters.beta, sums, strict=True)
            ]
            return self._update(key, state, variables, log_odds), None

        return sweep_stages(update, state, self.first_rows, self.weighted_tiles(parameters))[0]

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
        words = jnp.where(up, LANE_BITS[None, :, None], np.uint32(0)).sum(1, dtype=jnp.uint32)
        return words[self.variable_of].astype(jnp.uint8)

    def decode(self, model: Model, state: Array) -> Int[Array, " chains *shape"]:
        up = gather(state, self.row_of).T[:, None] & LANE_BITS[None, :, None] != 0
        return model.values_of(up.astype(model.dtype)).reshape(-1, *model.shape)

    def measure(
        self, model: Model, parameters: GraphParameters, state: Array
    ) -> tuple[Array, Array]:
        model = cast(Ising, model)

        def unlike(ends: AnyArray) -> Array:
            return gather(state, ends[:, 0]) ^ gather(state, ends[:, 1])

        spins = functools.partial(gather, state)
        spin_sum = _signed_sum(jnp.ones(model.size), self.row_of, spins)
        energy = _signed_sum(parameters.edge_couplings, self.edge_rows, unlike)
        if np.ndim(model.field):
            energy -= _signed_sum(jnp.ravel(model.field), self.row_of, spins)
        else:
            energy -= model.field * spin_sum
        return energy, spin_sum / model.size


class IsingGraphGibbs(IsingGraphKernel, BoundingKernel):
    """The heat bath for an Ising model on any graph."""

    _is_heat_bath = True

    def _update(self, key: Array, state: Array, variables: Array, log_odds: list[Array]) -> Array:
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

            def update(_: int, state: Rows, tile: tuple[Array, ...]) -> tuple[Rows, list[Array]]:
                variables, neighbours, couplings, fields, to_earlier = tile
                old = neighbour_fields(state, neighbours, beta * couplings + delta / 2 * to_earlier)
                sums = neighbour_fields(state, neighbours, couplings)
                befores = [each + beta * fields[:, None] for each in old]
                changes = [delta * (each / 2 + fields[:, None]) for each in sums]
                lanes = list(zip(befores, changes, strict=True))
                increments = [
                    jnp.where(variables[:, None] >= 0, log_cosh_difference(*lane), 0).sum(axis=0)
                    for lane in lanes
                ]
                log_odds = [2 * (before + change) for before, change in lanes]
                # Stacked here, the increments of a tile of one row crash XLA's CPU compiler.
                return draw_words(key, variables, log_odds), increments

            state, increments = sweep_stages(update, state, self.first_rows, stages)
            log_weight = jnp.zeros(chains)
            for lanes in increments:
                log_weight += jnp.stack([lane.sum(axis=0) for lane in lanes], axis=-1).reshape(-1)
            return state, log_weight

        return sweep

    @staticmethod
    def can_bound(model: Model) -> bool:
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
    variables: Array,
    log_odds: list[Array],
    draw: Callable[[Array, Array], Array] = bernoulli,
) -> UInt8[Array, "rows words"]:
    """Draw a bit for each lane of a tile, from that lane's log odds and a uniform."""
    noise = site_words(key, variables.astype(jnp.uint32)[:, None])
    lanes = (
        jnp.where(draw(odds, uniform(word)), bit, np.uint32(0))
        for odds, word, bit in zip(log_odds, noise[:_LANES], LANE_BITS, strict=True)
    )
    return functools.reduce(operator.or_, lanes).astype(jnp.uint8)


def _signed(weights: Array, words: Array, lane_bit: ArrayLike) -> Array:
    """Give each weight a plus sign where the lane's bit is set, and a minus sign elsewhere."""
    return jnp.where(words & lane_bit != 0, weights[..., None], -weights[..., None])


def neighbour_fields(state: Array, neighbours: Array, couplings: Array) -> list[Array]:
    """Sum J s over each row's neighbours, as one (rows, words) array for each lane."""
    if len(neighbours) > _MOST_UNROLLED_NEIGHBOURS:
        words = gather(state, neighbours)
        return [_signed(couplings, words, bit).sum(axis=0) for bit in LANE_BITS]
    terms = [(couplings[i], gather(state, neighbours[i])) for i in range(len(neighbours))]
    return [
        functools.reduce(operator.add, (_signed(*term, bit) for term in terms)) for bit in LANE_BITS
    ]


def _signed_sum(
    weights: Float[Array, " terms"], rows: AnyArray, words_at: Callable[[AnyArray], Array]
) -> Float[Array, " chains"]:
    length = len(weights) // _FOLDS
    parts = [slice(fold * length, (fold + 1) * length) for fold in range(_FOLDS)]
    parts.append(slice(_FOLDS * length, None))

    def lane_sum(bit: ArrayLike, rows: Array) -> Array:
        *folds, rest = (_signed(weights[part], words_at(rows[part]), bit) for part in parts)
        return sum_of_terms(folds, [0]) + rest.sum(axis=0)

    # Each lane gathers for itself, since XLA would write a shared gather to memory.
    copies = jnp.broadcast_to(rows, (_LANES, *rows.shape))
    return jax.vmap(lane_sum, out_axes=1)(LANE_BITS, copies).reshape(-1)


@functools.lru_cache(maxsize=4)
def _graph_layout(
    structure: Lattice | UnitCellLattice | Graph, observed: StaticArray
) -> tuple[tuple[int, ...], tuple[GraphTiles, ...], np.ndarray, np.ndarray, np.ndarray]:
    """Compute the fields of an `IsingGraphKernel`."""
    edges = structure.edge_list()
    clamped = np.zeros(structure.size, bool)
    clamped[observed.array] = True
    owner, other = edges.T.reshape(-1), edges[:, ::-1].T.reshape(-1)
    degrees = np.maximum(np.bincount(owner, minlength=structure.size), 1)
    colours = colour_graph(interaction_graph(structure.size, [edges], clamped))
    tiling = tile_variables(colours, clamped, degrees[:, None])
    # Padding points at row 0 through an extra edge of coupling 0.
    neighbour_row = np.append(tiling.row_of[other], 0).astype(np.int32)
    edge = np.append(np.tile(np.arange(len(edges)), 2), len(edges)).astype(np.int32)
    stages = tuple(
        GraphTiles(stage.variables.astype(np.int32), neighbour_row[ends], edge[ends])
        for stage, ends in zip(tiling.stages, incidence_tables(tiling, owner), strict=True)
    )
    first_rows = tuple(stage.first_row for stage in tiling.stages)
    return first_rows, stages, tiling.row_of, tiling.variable_of, tiling.row_of[edges]
