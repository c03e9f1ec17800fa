"""From formulas to a layout: colours, tiles and tables, on the host."""

import functools

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmc.kernels.clauses.form import Form, require_size
from jaxmc.kernels.clauses.layout import Formulas, Layout, Tiles
from jaxmc.kernels.clauses.tallies import Tally, lay_out
from jaxmc.kernels.clauses.terms import Block, Kind, Terms, by_kind, energy_terms, state_terms
from jaxmc.kernels.colouring import colour_graph
from jaxmc.kernels.tiles import Stage, tile_variables
from jaxmc.models.logic.clauses import FALSE, Indicators

# What it costs to visit a tile, and to draw a variable in 32 chains, in literals read.
_TILE_OVERHEAD = 16384
_DRAW_COST = 64
_FORMULAS_PER_SLOT = 256


@functools.lru_cache(maxsize=2)
def layout_of(form: Form) -> Layout:
    sizes = form.cardinalities.array
    indicators, held = Indicators(sizes), sizes == 1
    held[form.observed.array] = True
    blocks = _blocks(form, indicators, held)
    terms = by_kind(state_terms(block, indicators, sizes) for block in blocks)
    work = np.full(len(sizes), _DRAW_COST, float)
    for kind, each in terms.items():
        work += kind.clauses * kind.width * np.bincount(each.variables, minlength=len(sizes))
    needs = np.stack([np.ceil(work / sizes).astype(np.int64), sizes], axis=1)
    colours = colour_graph(_neighbours(blocks, len(sizes)))
    stages = tile_variables(colours, held, needs, _TILE_OVERHEAD).stages

    pieces = [_stage_literals(stage, indicators, sizes) for stage in stages]
    # Whatever no stage writes comes last: FALSE, TRUE, and the literals of held variables.
    constant = np.flatnonzero(np.append(held, True)[indicators.variable].repeat(2))
    literal_of_row = np.concatenate([*pieces, constant]).astype(np.int32)
    row_of_literal = np.zeros(2 * len(indicators.variable), np.int32)
    np.maximum.at(row_of_literal, literal_of_row, np.arange(len(literal_of_row), dtype=np.int32))
    owner = indicators.variables_in(literal_of_row)
    first_rows = np.cumsum([0, *map(len, pieces)]).tolist()
    hard = _neighbours([block for block in blocks if block.may_be_hard], len(sizes))
    cluster_of = csgraph.connected_components(hard, directed=False)[1]
    return Layout(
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
        free_variable_of_row=np.where(held[owner], -1, owner),
        cluster_of=cluster_of,
        clusters=len(np.unique(cluster_of[~held])),
        may_be_hard=bool(form.may_be_hard),
    )


def _blocks(form: Form, indicators: Indicators, held: np.ndarray) -> list[Block]:
    blocks, first, literals = [], 1, 0
    for may_be_hard, group in ((False, form.soft), (True, form.may_be_hard)):
        for formulas in group:
            scopes = indicators.scopes(formulas.literals.array)
            members, places = np.nonzero(~np.append(held, True)[scopes])
            variables = scopes[members, places]
            blocks.append(Block(formulas, may_be_hard, first, members.astype(np.int32), variables))
            first += len(scopes)
            states = int(form.cardinalities.array[variables].sum(dtype=np.int64))
            literals += states * formulas.literals.array[0].size
    require_size(literals)
    return blocks


def _neighbours(blocks: list[Block], size: int) -> sparse.csr_array:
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
    stage: Stage, first_row: int, terms: dict[Kind, Terms], sizes: np.ndarray, rows: np.ndarray
) -> Tiles:
    (tiles, places), states = stage.variables.shape, stage.widths[1]
    real = stage.variables >= 0
    tile, place = np.nonzero(real)
    first_slot = np.full(len(sizes), -1, np.int32)
    first_slot[stage.variables[real]] = tile * states * places + place
    tallies = []
    for kind, everywhere in terms.items():
        here = everywhere.take(first_slot[everywhere.variables] >= 0)
        if len(here.variables):
            slots = first_slot[here.variables] + here.states * places
            tally = lay_out(kind, here, slots, (tiles, states, places), rows)
            tallies.append(jax.tree.map(lambda table: np.moveaxis(table, -3, 0).copy(), tally))
    cardinalities = np.where(real, sizes[stage.variables], 1).astype(np.int32)
    starts = first_row + 2 * states * places * np.arange(tiles, dtype=np.int32)
    variables = stage.variables.astype(np.int32)
    return Tiles(first_row, states, starts, variables, cardinalities, tuple(tallies))


def _spread(kind: Kind, terms: Terms, row_of_literal: np.ndarray) -> Tally:
    """Whole formulas go to slots in runs, so that each sum is short."""
    slots = np.arange(len(terms.variables)) // _FORMULAS_PER_SLOT
    return lay_out(kind, terms, slots, (int(slots[-1]) + 1,), row_of_literal)


def _whole(block: Block, row_of_literal: np.ndarray) -> Formulas:
    formulas = block.formulas
    rows = row_of_literal[np.moveaxis(formulas.literals.array, 0, -1).copy()]
    return Formulas(formulas.negated, rows, formulas.sources.array)
