"""On the host: where each variable's factors lie in one flat table, tile by tile."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmc.kernels.colouring import colour_graph, interaction_graph
from jaxmc.kernels.tiles import incidence_tables, tile_variables
from jaxmc.support import checks
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import StaticArray


class _Incidences(NamedTuple):
    """Where a variable's factor lies in the flat table, and the factor's other variables."""

    start: Any
    stride: Any
    others: Any
    other_strides: Any


class FactorTiles(NamedTuple):
    """(tiles, rows) variables and cardinalities; (tiles, degree, rows, ...) incidences."""

    variables: Any
    cardinalities: Any
    incidences: _Incidences


def _list_incidences(
    cardinalities: np.ndarray, scopes: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, _Incidences]:
    """The owner, number of other variables and layout of each (factor, variable) pair.

    The layout has one more entry, for padding.
    """
    widest = max([1, *(block.shape[1] - 1 for block in scopes)])
    parts: list[tuple[Any, ...]] = []
    owners, other_counts, entries = [], [], 0
    for block in scopes:
        count, arity = block.shape
        shape = cardinalities[block[0]].tolist() if count else [1] * arity
        strides = np.array([math.prod(shape[place + 1 :]) for place in range(arity)], np.int64)
        starts = entries + math.prod(shape) * np.arange(count)
        entries += math.prod(shape) * count
        for place in range(arity):
            unused = (0, widest - arity + 1)
            others = np.pad(np.delete(block, place, axis=1), ((0, 0), unused))
            other_strides = np.broadcast_to(np.pad(np.delete(strides, place), unused), others.shape)
            owners.append(block[:, place])
            other_counts.append(np.full(count, arity - 1))
            parts.append((starts, np.full(count, strides[place]), others, other_strides))
    if entries >= checks.LARGEST_COUNT:
        raise IntractableError(f"the factor tables must total fewer than 2^31 entries: {entries}")
    parts.append(([entries], [0], np.zeros((1, widest)), np.zeros((1, widest))))
    layout = _Incidences(
        *(np.concatenate(part).astype(np.int32) for part in zip(*parts, strict=True))
    )
    nothing = np.zeros(0, np.int32)
    return np.concatenate([nothing, *owners]), np.concatenate([nothing, *other_counts]), layout


@functools.lru_cache(maxsize=4)
def factor_layout(
    cardinalities: StaticArray, scopes: tuple[StaticArray, ...], observed: StaticArray
) -> tuple[Any, ...]:
    """The fields of a `FactorGraphKernel`."""
    sizes, blocks = cardinalities.array, [block.array for block in scopes]
    held = sizes == 1
    held[observed.array] = True
    owner, other_counts, layout = _list_incidences(sizes, blocks)
    most_others = np.ones(len(sizes), np.int64)
    np.maximum.at(most_others, owner, other_counts)
    degrees = np.maximum(np.bincount(owner, minlength=len(sizes)), 1)
    colours = colour_graph(interaction_graph(len(sizes), blocks, held))
    tiling = tile_variables(colours, held, np.stack([degrees, most_others, sizes], axis=1))
    stages = []
    for stage, items in zip(tiling.stages, incidence_tables(tiling, owner), strict=True):
        width = stage.widths[1]
        incidences = _Incidences(
            layout.start[items],
            layout.stride[items],
            tiling.row_of[layout.others[:, :width][items]],
            layout.other_strides[:, :width][items],
        )
        row_sizes = np.where(stage.variables >= 0, sizes[stage.variables], 1).astype(np.int32)
        stages.append(FactorTiles(stage.variables.astype(np.int32), row_sizes, incidences))
    return (
        tuple(stage.first_row for stage in tiling.stages),
        tuple(stage.widths[2] for stage in tiling.stages),
        tuple(stages),
        tiling.row_of,
        tiling.variable_of,
    )
