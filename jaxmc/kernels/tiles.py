"""The memory layout of the graph kernels.

The state has a row for each variable and chains along its last axis. A *tile* is a run of rows of
one colour, updated at once. A *stage* is a stack of equal tiles that one `lax.scan` visits in turn,
so the program's size does not depend on the number of colours. Variables of very different degree
go to different stages, so that few are padded far.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.support.platforms import on_cpu
from jaxmc.support.pytree import AnyArray, Tree
from jaxmc.support.xla import together

_MOST_STAGES = 8
# In table entries for each chain: the padding that is worth one stage, or one tile, fewer.
_STAGE_OVERHEAD = 4096
_TILE_OVERHEAD = 256
# An accelerator launches several kernels for each tile. The cut changes no draw.
_ACCELERATOR_TILE_OVERHEAD = 2**15
_MOST_UNROLLED_TILES = 12


class Stage(NamedTuple):
    """`variables` is (tiles, rows), with -1 for padding; `widths` covers every one's needs."""

    first_row: int
    variables: np.ndarray
    widths: tuple[int, ...]


class Tiling(NamedTuple):
    stages: list[Stage]
    row_of: np.ndarray
    variable_of: np.ndarray


class Packing(NamedTuple):
    """How an update's result holds a tile's rows, and how it is written from a given row on."""

    pack: Callable[[Array], Array]
    write: Callable[[Array, Array, Array], Array]


_UNPACKED = Packing(
    lambda rows: rows, functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
)


def tile_variables(
    colours: np.ndarray,
    clamped: np.ndarray,
    needs: np.ndarray,
    tile_overhead: int = _TILE_OVERHEAD,
    paired: bool = False,
) -> Tiling:
    """Arrange the variables, whose updates each cost the product of their row of `needs`.

    Clamped variables come last and belong to no stage. With `paired`, a tile of several rows has
    two halves, and the variables that face each other in them do not depend on the cut.
    """
    overhead = tile_overhead if on_cpu() else _ACCELERATOR_TILE_OVERHEAD
    free = np.flatnonzero(~clamped)
    stages, first_row = [], 0
    # A stage has a tile of each colour. Unlike the cut, the stages set the order of the updates.
    stage_overhead = _STAGE_OVERHEAD if on_cpu() else overhead * (colours.max() + 1)
    groups = _similar_groups(needs[free], stage_overhead)
    if len(groups) > 1 and colours.max() == 1:
        # The bound on Lambda from coalescence needs all of one colour to go before the other.
        by_colour = (group[colours[free[group]] == colour] for colour in (0, 1) for group in groups)
        groups = [group for group in by_colour if len(group)]
    for members in groups:
        variables = free[members]
        widths = needs[variables].max(axis=0)
        tiles = _cut_into_tiles(variables, colours[variables], overhead / widths.prod(), paired)
        stages.append(Stage(first_row, tiles, tuple(widths.tolist())))
        first_row += tiles.size
    rows = [stage.variables.reshape(-1) for stage in stages]
    variable_of = np.concatenate([*rows, np.flatnonzero(clamped)])
    row_of = np.empty(len(clamped), np.int32)
    row_of[variable_of[variable_of >= 0]] = np.flatnonzero(variable_of >= 0)
    return Tiling(stages, row_of, np.maximum(variable_of, 0).astype(np.int32))


def incidence_tables(tiling: Tiling, owner: np.ndarray) -> list[np.ndarray]:
    """List, by stage, the (tiles, degree, rows) indices of the items that each variable owns.

    The degree is the stage's first width. Unused places hold `len(owner)`.
    """
    order = np.append(np.argsort(owner, kind="stable"), len(owner))
    counts = np.bincount(owner, minlength=len(tiling.row_of))
    starts = np.cumsum(counts) - counts
    tables = []
    for stage in tiling.stages:
        variables, place = stage.variables[:, None], np.arange(stage.widths[0])[None, :, None]
        used = (variables >= 0) & (place < counts[variables])
        tables.append(order[np.where(used, starts[variables] + place, -1)].astype(np.int32))
    return tables


def is_unrolled(tiles: int) -> bool:
    """Say whether to compile each tile apart, which saves an accelerator a loop's counter."""
    return not on_cpu() and tiles <= _MOST_UNROLLED_TILES


def sweep_tiles(
    update: Callable[[Array, Tree], tuple[Array, Tree]],
    state: Array,
    first_row: int,
    rows: int,
    tiles: Tree,
    reverse: bool = False,
    packing: Packing = _UNPACKED,
) -> tuple[Array, Tree]:
    """Replace each tile's rows in turn. `update` returns them, and any output, as for a scan."""
    count = len(jax.tree.leaves(tiles)[0])
    if not on_cpu():

        def at_once(state: Array, numbered: tuple[Array, Tree]) -> tuple[Array, Tree]:
            drawn, output = together(*update(state, numbered[1]))
            return packing.write(state, drawn, numbered[0]), output

        firsts = first_row + rows * jnp.arange(count, dtype=jnp.int32)
        options = {"reverse": reverse, "unroll": is_unrolled(count)}
        return jax.lax.scan(at_once, state, (firsts, tiles), **options)

    # Writing one step late separates the gathers from the write, which XLA can then do in place.
    def step(carry: Tree, tile: Tree) -> tuple[Tree, Tree]:
        state, pending, pending_row, row = carry
        state = packing.write(state, pending, pending_row)
        pending, output = update(state, tile)
        return (state, pending, row, row - rows if reverse else row + rows), output

    first = first_row + (count - 1) * rows if reverse else first_row
    initial = (state, packing.pack(state[first : first + rows]), jnp.int32(first), jnp.int32(first))
    (state, pending, pending_row, _), outputs = jax.lax.scan(step, initial, tiles, reverse=reverse)
    return packing.write(state, pending, pending_row), outputs


def sweep_stages(
    update: Callable[[int, Array, Tree], tuple[Array, Tree]],
    state: Array,
    first_rows: Sequence[int],
    stages: Sequence[Tree],
) -> tuple[Array, list[Tree]]:
    """Run `sweep_tiles` on each stage, whose first leaf has the shape (tiles, rows).

    `update` is given the stage's number first. Each stage's outputs are returned too.
    """
    outputs = []
    for number, (first_row, tiles) in enumerate(zip(first_rows, stages, strict=True)):
        rows = jax.tree.leaves(tiles)[0].shape[1]
        state, output = sweep_tiles(
            functools.partial(update, number), state, first_row, rows, tiles
        )
        outputs.append(output)
    return state, outputs


def stage_rows(first_row: int, variables: AnyArray) -> Array:
    """Number the row of each of a stage's variables. Rows are updated in their order."""
    return first_row + jnp.arange(variables.size, dtype=jnp.int32).reshape(variables.shape)


def _similar_groups(needs: np.ndarray, overhead: float) -> list[np.ndarray]:
    """Group needs by their powers of two, then merge groups while the padding stays cheap."""
    if not len(needs):
        return []
    octaves = np.ceil(np.log2(needs)).astype(np.int64) @ 64 ** np.arange(needs.shape[1])
    groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
    widths = [needs[group].max(axis=0).astype(float) for group in groups]
    allowance = max(overhead, 0.1 * needs.prod(axis=1, dtype=float).sum())

    def padding(pair: tuple[int, int]) -> float:
        merged = np.maximum(widths[pair[0]], widths[pair[1]]).prod()
        return sum(len(groups[index]) * (merged - widths[index].prod()) for index in pair)

    while len(groups) > 1:
        kept, absorbed = min(itertools.combinations(range(len(groups)), 2), key=padding)
        if padding((kept, absorbed)) > allowance and len(groups) <= _MOST_STAGES:
            break
        groups[kept] = np.concatenate([groups[kept], groups.pop(absorbed)])
        widths[kept] = np.maximum(widths[kept], widths.pop(absorbed))
    return groups


def _cut_into_tiles(
    variables: np.ndarray, colours: np.ndarray, overhead: float, paired: bool
) -> np.ndarray:
    """Cut equal tiles at the least cost, where each costs as much as `overhead` more rows."""
    order = np.lexsort((variables, colours))
    sizes = np.unique(colours, return_counts=True)[1]
    candidates = np.unique(-(-np.unique(sizes)[:, None] // np.arange(1, 33)))
    halves = 2 if paired and sizes.max() > 1 else 1
    candidates += candidates % halves
    tile_counts = -(-sizes // candidates[:, None])
    best = np.argmin(tile_counts.sum(axis=1) * (candidates + overhead))
    padded = tile_counts[best] * candidates[best]
    skipped = np.cumsum(padded - sizes) - (padded - sizes)
    tiles = np.full(padded.sum(), -1)
    tiles[np.arange(len(order)) + np.repeat(skipped, sizes)] = variables[order]
    return tiles.reshape(-1, candidates[best] // halves, halves).mT.reshape(-1, candidates[best])
