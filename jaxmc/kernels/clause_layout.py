"""The index tables of the clause kernels, and how the host builds them.

The state has a word of 32 chains for every literal, and a tile's words lie together as (sign,
state, variable). Each state of each variable has a *slot*, and a dense table lists the terms of
each slot. Terms that share a weight form a *bundle*, which is counted while still packed, so that
only its total is unpacked and multiplied.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32
from scipy import sparse
from scipy.sparse import csgraph

from jaxmc.kernels.bitslice import WORD_LANES, clauses_hold, count_lanes
from jaxmc.kernels.clause_terms import (
    ClausalForm,
    FormulaBlock,
    FormulaWeights,
    TermKind,
    Terms,
    by_kind,
    energy_terms,
    places_in_runs,
    require_size,
    state_terms,
)
from jaxmc.kernels.colouring import colour_graph
from jaxmc.kernels.tiles import Stage, tile_variables
from jaxmc.models.factors import clamped_mask
from jaxmc.models.logic.clauses import FALSE, TRUE, Indicators
from jaxmc.support.platforms import cached_by_platform
from jaxmc.support.pytree import AnyArray, PyTree, Tree, static
from jaxmc.support.xla import gather, sum_of_terms

_BUNDLE_SIZES = (1, 5, 15)
# What it costs to unpack a term, in gathers. A bundle's count costs twice that.
_UNPACKING_COST = 8
_MOST_FOLDS = 16
# What it costs to visit a tile, and to draw a variable in 32 chains, in literals read.
_TILE_OVERHEAD = 16384
_DRAW_COST = 64
_FORMULAS_PER_SLOT = 256


class TermTable(PyTree):
    """The terms of each slot. In a stage, every array has a first axis of tiles too."""

    kind: TermKind = static()
    rows: Int[AnyArray, "clauses width bundle depth *slots"]
    formulas: Int[AnyArray, "bundle depth *slots"]
    signed_sources: Int[AnyArray, " depth *slots"]
    soft: Float[AnyArray, " depth *slots"] | None = None
    hard: Float[AnyArray, " depth *slots"] | None = None

    def weighted(self, weights: FormulaWeights) -> "TermTable":
        """Fill in each bundle's weights, which are looked up once for all sweeps."""
        sources, signs = self.signed_sources >> 1, 1 - 2 * (self.signed_sources & 1)
        soft = signs * gather(weights.soft, sources)
        hard = gather(weights.hard, sources) if self.kind.may_be_hard else None
        return dataclasses.replace(self, soft=soft, hard=hard)


def lay_out(
    kind: TermKind,
    terms: Terms,
    slots: np.ndarray,
    shape: tuple[int, ...],
    row_of_literal: np.ndarray,
) -> TermTable:
    """Arrange terms in a table, where `slots` is each term's flat place in `shape`.

    Padding names formula 0 and never counts.
    """
    keys = slots.astype(np.int64) << 32 | terms.signed_sources
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    lengths, run_slots = np.diff(starts, append=len(order)), slots[order[starts]]

    def depth_at(size: int) -> int:
        needed = int(np.bincount(run_slots, -(-lengths // size)).max())
        return math.prod(_folding(needed))

    def cost(size: int) -> int:
        gathers = size * (kind.clauses * kind.width + 1)
        return depth_at(size) * (gathers + _UNPACKING_COST * min(size, 2))

    size = min(_BUNDLE_SIZES, key=cost)
    depth, bundles, count = depth_at(size), -(-lengths // size), math.prod(shape)
    require_size(kind.clauses * kind.width * size * depth * count)
    before = np.cumsum(bundles) - bundles
    first_level = before - before[np.searchsorted(run_slots, run_slots)]
    level, place = np.divmod(places_in_runs(lengths), size)
    cell = (level + np.repeat(first_level, lengths)) * count + slots[order]

    def table(
        values: np.ndarray, cells: np.ndarray, sides: tuple[int, ...], pad: int
    ) -> np.ndarray:
        filled = np.full((*values.shape[:-1], math.prod(sides) * count), pad, np.int32)
        filled[..., cells] = values[..., order]
        return filled.reshape(*values.shape[:-1], *sides, *shape)

    cells = place.astype(np.int64) * depth * count + cell
    idle = row_of_literal[FALSE if kind.counts_holding else TRUE]
    return TermTable(
        kind,
        table(row_of_literal[terms.literals], cells, (size, depth), idle),
        table(terms.formulas, cells, (size, depth), 0),
        table(terms.signed_sources, cell, (depth,), 0),
    )


def scores(
    tables: Sequence[TermTable],
    state: UInt32[Array, " rows"],
    slots: tuple[int, ...],
    active: UInt32[Array, " formulas"] | None = None,
) -> tuple[Float[Array, "*slots lanes"], Float[Array, "*slots lanes"]]:
    """Sum each slot's weight of true formulas, up to a constant, and count its violations.

    With `active`, each formula counts only in the lanes set there, and with a weight of +-1.
    """
    soft = hard = jnp.zeros((*slots, WORD_LANES))
    for table in tables:
        weights = jnp.asarray(table.soft)
        counted = clauses_hold(state, table.rows)
        counted = counted if table.kind.counts_holding else ~counted
        if active is not None:
            weights = jnp.sign(weights)
            counted &= gather(active, table.formulas)
        counts = count_lanes(counted)
        soft += _weighted_sum(counts, weights)
        if table.hard is not None:
            hard += _weighted_sum(counts, table.hard)
    return soft, hard


def _weighted_sum(counts: Int[Array, "depth *slots lanes"], weights: AnyArray) -> Array:
    terms = counts.astype(weights.dtype) * weights[..., None]
    return sum_of_terms(jnp.split(terms, _folding(len(weights))[0]), [0])


def _folding(depth: int) -> tuple[int, int]:
    """Choose how many stretches are added side by side, and their length."""
    length = -(-depth // _MOST_FOLDS)
    return -(-depth // length), length


class ClauseTiles(PyTree):
    """One stage. Slots are (state, variable), and padding has the variable -1 and one state."""

    first_row: int = static()
    states: int = static()
    start: Int[AnyArray, " tiles"]
    variables: Int[AnyArray, "tiles places"]
    cardinalities: Int[AnyArray, "tiles places"]
    tables: tuple[TermTable, ...]

    @property
    def rows(self) -> int:
        """Give how many words a tile has."""
        return 2 * self.states * self.variables.shape[-1]

    def read(self, words: Array) -> Array:
        """Read one tile's part of an array that is laid out like the state."""
        return jax.lax.dynamic_slice_in_dim(words, self.start, self.rows)


class Formulas(PyTree):
    """One block of whole formulas. They are numbered from 1, block after block."""

    negated: bool = static()
    rows: Int[AnyArray, "clauses width formulas"]
    sources: Int[AnyArray, " formulas"]


class ClauseLayout(PyTree):
    """`cluster_of` numbers the sets of free variables that hard formulas may join."""

    stages: tuple[ClauseTiles, ...]
    energy: tuple[TermTable, ...]
    formulas: tuple[Formulas, ...]
    row_of_literal: Int[AnyArray, " literals"]
    literal_of_row: Int[AnyArray, " rows"]
    free_variable_of_row: Int[AnyArray, " rows"]
    cluster_of: Int[AnyArray, " variables"]
    clusters: int = static()
    may_be_hard: bool = static()
    weights: Tree = None
    """The `FormulaWeights`, once `weighted` has filled them in."""

    def weighted(self, weights: FormulaWeights) -> "ClauseLayout":
        def fill(part: Tree) -> Tree:
            return part.weighted(weights) if isinstance(part, TermTable) else part

        filled = jax.tree.map(fill, self, is_leaf=lambda part: isinstance(part, TermTable))
        return dataclasses.replace(filled, weights=weights)

    def totals(self, state: Array, only_hard: bool = False) -> tuple[Array, Array]:
        """Sum the weights of the false formulas in each lane, and count the violations."""
        soft = violations = jnp.zeros(WORD_LANES)
        for table in self.energy:
            if table.kind.may_be_hard or not only_hard:
                lost, broken = scores([table], state, table.rows.shape[-1:])
                soft, violations = soft - lost.sum(axis=0), violations + broken.sum(axis=0)
        return soft, violations


@cached_by_platform
def layout_of(form: ClausalForm) -> ClauseLayout:
    """Colour the variables, cut them into tiles, and tabulate the terms of each tile."""
    sizes = form.cardinalities.array
    indicators, clamped = Indicators(sizes), clamped_mask(sizes, form.observed.array)
    blocks = _blocks(form, indicators, clamped)
    terms = by_kind(state_terms(block, indicators, sizes) for block in blocks)
    work = np.full(len(sizes), _DRAW_COST, float)
    for kind, each in terms.items():
        work += kind.clauses * kind.width * np.bincount(each.variables, minlength=len(sizes))
    needs = np.stack([np.ceil(work / sizes).astype(np.int64), sizes], axis=1)
    colours = colour_graph(_neighbours(blocks, len(sizes)))
    stages = tile_variables(colours, clamped, needs, _TILE_OVERHEAD).stages

    pieces = [_stage_literals(stage, indicators, sizes) for stage in stages]
    # Whatever no stage writes comes last: FALSE, TRUE, and the literals of clamped variables.
    constant = np.flatnonzero(np.append(clamped, True)[indicators.variable].repeat(2))
    literal_of_row = np.concatenate([*pieces, constant]).astype(np.int32)
    row_of_literal = np.zeros(2 * len(indicators.variable), np.int32)
    np.maximum.at(row_of_literal, literal_of_row, np.arange(len(literal_of_row), dtype=np.int32))
    owner = indicators.variables_in(literal_of_row)
    first_rows = np.cumsum([0, *map(len, pieces)]).tolist()
    hard = _neighbours([block for block in blocks if block.may_be_hard], len(sizes))
    cluster_of = csgraph.connected_components(hard, directed=False)[1]
    return ClauseLayout(
        stages=tuple(
            _tiles(stage, first, terms, sizes, row_of_literal)
            for stage, first in zip(stages, first_rows, strict=False)
        ),
        energy=tuple(
            _spread(kind, each, row_of_literal)
            for kind, each in by_kind(map(energy_terms, blocks)).items()
        ),
        formulas=tuple(_whole(block, row_of_literal) for block in blocks),
        row_of_literal=row_of_literal,
        literal_of_row=literal_of_row,
        free_variable_of_row=np.where(clamped[owner], -1, owner),
        cluster_of=cluster_of,
        clusters=len(np.unique(cluster_of[~clamped])),
        may_be_hard=bool(form.may_be_hard),
    )


def _blocks(form: ClausalForm, indicators: Indicators, clamped: np.ndarray) -> list[FormulaBlock]:
    blocks, first, literals = [], 1, 0
    for may_be_hard, group in ((False, form.soft), (True, form.may_be_hard)):
        for formulas in group:
            scopes = indicators.scopes(formulas.literals.array)
            members, places = np.nonzero(~np.append(clamped, True)[scopes])
            variables = scopes[members, places]
            blocks.append(
                FormulaBlock(formulas, may_be_hard, first, members.astype(np.int32), variables)
            )
            first += len(scopes)
            states = int(form.cardinalities.array[variables].sum(dtype=np.int64))
            literals += states * formulas.literals.array[0].size
    require_size(literals)
    return blocks


def _neighbours(blocks: list[FormulaBlock], size: int) -> sparse.csr_array:
    """Join every two free variables that share a formula."""
    graph = sparse.csr_array((size, size), dtype=bool)
    for block in blocks:
        pairs = np.ones(len(block.members), bool), (block.members, block.variables)
        incidence = sparse.csr_array(pairs, shape=(len(block.formulas.sources.array), size))
        graph += incidence.T @ incidence
    above = sparse.triu(graph, 1, format="csr")
    return above + above.T


def _stage_literals(stage: Stage, indicators: Indicators, sizes: np.ndarray) -> np.ndarray:
    variables = stage.variables[:, None, None]
    states, signs = np.arange(stage.widths[1])[:, None], np.arange(2)[:, None, None]
    exists = (variables >= 0) & (states < sizes[variables])
    return np.where(exists, indicators.literal(variables, states, signs), FALSE).reshape(-1)


def _tiles(
    stage: Stage, first_row: int, terms: dict[TermKind, Terms], sizes: np.ndarray, rows: np.ndarray
) -> ClauseTiles:
    (tiles, places), states = stage.variables.shape, stage.widths[1]
    real = stage.variables >= 0
    tile, place = np.nonzero(real)
    first_slot = np.full(len(sizes), -1, np.int32)
    first_slot[stage.variables[real]] = tile * states * places + place
    tables = []
    for kind, everywhere in terms.items():
        here = everywhere.take(first_slot[everywhere.variables] >= 0)
        if len(here.variables):
            slots = first_slot[here.variables] + here.states * places
            table = lay_out(kind, here, slots, (tiles, states, places), rows)
            tables.append(jax.tree.map(lambda each: np.moveaxis(each, -3, 0).copy(), table))
    cardinalities = np.where(real, sizes[stage.variables], 1).astype(np.int32)
    starts = first_row + 2 * states * places * np.arange(tiles, dtype=np.int32)
    variables = stage.variables.astype(np.int32)
    return ClauseTiles(first_row, states, starts, variables, cardinalities, tuple(tables))


def _spread(kind: TermKind, terms: Terms, row_of_literal: np.ndarray) -> TermTable:
    """Assign whole formulas to slots in runs, so that each sum is short."""
    slots = np.arange(len(terms.variables)) // _FORMULAS_PER_SLOT
    return lay_out(kind, terms, slots, (int(slots[-1]) + 1,), row_of_literal)


def _whole(block: FormulaBlock, row_of_literal: np.ndarray) -> Formulas:
    formulas = block.formulas
    rows = row_of_literal[np.moveaxis(formulas.literals.array, 0, -1).copy()]
    return Formulas(formulas.negated, rows, formulas.sources.array)
