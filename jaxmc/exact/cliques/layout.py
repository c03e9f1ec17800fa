"""The bucket tree as flat index arrays, cut into equal tiles for a scan.

A *row* is one node at one assignment of its separator. All numbers live in one array of *slots*:
the factors' entries, a 0, a -inf, and then for each row an entry for each state of its variable,
followed by their log-sum-exp. A tile's rows read only slots that come before the tile.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxmc.exact.cliques.forests import forest_buckets
from jaxmc.exact.cliques.hypergraph import Buckets, Hypergraph, padded, strides_of
from jaxmc.exact.cliques.nodes import Nodes, bucket_tree
from jaxmc.exact.cliques.orders import searched_buckets
from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import PyTree, static

# In gathered numbers: the padding that is worth one step of a scan fewer.
_STEP_OVERHEAD = 64
_MOST_GATHERS = 2**29


class Draws(PyTree):
    """The variables from the root outwards. A *place* is a position in these tiles, flattened."""

    first_row: Int[Any, "tiles places"]
    separator: Int[Any, "tiles width places"]
    stride: Int[Any, "tiles width places"]
    place_of: Int[Any, " variables"]


class Cliques(PyTree):
    """A plan for `calibrate` and `draw`. It is a pytree of index arrays: pass it through `jit`."""

    inputs: Int[Any, "tiles fan_in rows states"]
    """The slots that add up to each entry."""
    variable: Int[Any, "tiles rows"]
    root_slot: Int[Any, ""]
    """Where log Z ends up."""
    draws: Draws
    entries: int = static()
    """How many entries the factors have."""


def plan_cliques(cardinalities: np.ndarray, scopes: Sequence[np.ndarray]) -> Cliques:
    """Plan exact inference on the host, from blocks of scopes of shape (factors, arity).

    A forest takes time and memory in proportion to its tables, with every variable padded to the
    most states that any has.

    Raises:
        IntractableError: if there are cycles, and no order found needs at most 2^24 table entries.
    """
    return plan_cliques_until(NEVER, cardinalities, scopes)


def plan_cliques_until(
    deadline: Deadline, cardinalities: np.ndarray, scopes: Sequence[np.ndarray]
) -> Cliques:
    """Do what `plan_cliques` does, or raise `OutOfTime`."""
    graph = Hypergraph.of(cardinalities, scopes)
    buckets = forest_buckets(graph) or searched_buckets(graph, deadline)
    deadline.spend(graph.scopes.size)
    return lay_out(graph, buckets)


def lay_out(graph: Hypergraph, buckets: Buckets) -> Cliques:
    nodes, root = bucket_tree(graph, buckets), graph.root
    states, shapes = int(graph.cardinalities.max()), graph.cardinalities[nodes.separator]
    rows, gathers = shapes.prod(axis=1), states * nodes.sources.shape[1]
    if int(rows.sum()) * gathers > _MOST_GATHERS:
        raise IntractableError(
            f"the model is too large for traced exact inference: with every variable padded to "
            f"{states} states, it would read over {_MOST_GATHERS} table entries. Use "
            "jaxmc.exact.eliminate or a sampler"
        )
    first_row, tiling = _tiled(nodes.depth.max() - nodes.depth, rows, gathers)
    node = np.repeat(np.arange(len(rows)), rows)
    within = np.arange(len(node)) - (np.cumsum(rows) - rows)[node]
    sizes = graph.cardinalities[graph.scopes].prod(axis=1)
    entries = int(sizes.sum())
    first_slot = entries + 2 + first_row * (states + 1)
    passed_on = first_slot + states * (np.arange(len(rows)) <= root)
    starts = np.r_[np.cumsum(sizes) - sizes, passed_on, entries]
    inputs = _inputs(graph, nodes, starts, node, within)
    is_padding = np.arange(states) >= graph.cardinalities[nodes.variable[node], None]
    inputs = np.where(is_padding[:, None], entries + 1, inputs)
    return Cliques(
        _in_tiles(inputs, first_row[node] + within, tiling, entries + 1).swapaxes(2, 3).copy(),
        _in_tiles(nodes.variable[node], first_row[node] + within, tiling, root),
        np.int32(passed_on[root]),
        _draws(graph, buckets, nodes.depth[: root + 1], first_row[: root + 1]),
        entries,
    )


def _inputs(
    graph: Hypergraph, nodes: Nodes, starts: np.ndarray, node: np.ndarray, within: np.ndarray
) -> Int[np.ndarray, "rows fan_in states"]:
    """The slots that row `within` of each `node` reads. The last of `starts` is for no source."""
    root, states = graph.root, int(graph.cardinalities.max())
    shapes = graph.cardinalities[nodes.separator]
    row_strides, is_partial = strides_of(shapes), np.arange(len(shapes)) > root
    width = max(graph.scopes.shape[1], shapes.shape[1] + 1)

    def by_source(of_factors: np.ndarray, of_nodes: np.ndarray) -> np.ndarray:
        parts = (of_factors, of_nodes, np.zeros((1, 1), np.intp))
        return np.concatenate([padded(part, width, 0) for part in parts])[nodes.sources]

    scopes = by_source(graph.scopes, np.c_[nodes.separator, nodes.variable])
    strides = by_source(
        strides_of(graph.cardinalities[graph.scopes]), np.c_[row_strides * (states + 1), is_partial]
    )

    def stride_of(variable: np.ndarray) -> np.ndarray:
        return np.where(scopes == variable[:, None, None], strides, 0).sum(axis=2)[node]

    slots = starts[nodes.sources][node]
    for column, variable in enumerate(nodes.separator.T):
        state = within // row_strides[node, column] % shapes[node, column]
        slots += state[:, None] * stride_of(variable)
    return slots[..., None] + stride_of(nodes.variable)[..., None] * np.arange(states)


def _draws(graph: Hypergraph, buckets: Buckets, depth: np.ndarray, first_row: np.ndarray) -> Draws:
    separators = buckets.separators
    place, tiling = _tiled(depth, np.ones_like(depth), separators.shape[1] + 4)
    arrays = first_row, place[separators], strides_of(graph.cardinalities[separators])
    # Padding has stride 0, and the root has only state 0, so both read a row that exists.
    first, separator, stride = (_in_tiles(array, place, tiling, 0) for array in arrays)
    return Draws(first, separator, stride, place[:-1].astype(np.int32))


def _tiled(level: np.ndarray, sizes: np.ndarray, cost: int) -> tuple[np.ndarray, tuple[int, int]]:
    """Where each item starts when every level begins a new tile, and (tiles, their length)."""
    totals = np.bincount(level, sizes).astype(np.intp)
    distinct, repeats = np.unique(totals, return_counts=True)
    lengths = np.unique(np.ceil(np.geomspace(1, totals.max(), 48)).astype(np.intp))
    steps = -(-distinct // lengths[:, None]) @ repeats
    length = int(lengths[np.argmin(steps * (lengths * cost + _STEP_OVERHEAD))])
    order, spare = np.argsort(level, kind="stable"), -totals % length
    starts = np.empty_like(sizes)
    starts[order] = np.cumsum(sizes[order]) - sizes[order]
    return starts + (np.cumsum(spare) - spare)[level], (
        int((totals + spare).sum()) // length,
        length,
    )


def _in_tiles(items: np.ndarray, places: np.ndarray, tiling: tuple[int, int], filler: int) -> Any:
    flat = np.full((tiling[0] * tiling[1], *items.shape[1:]), filler, np.int32)
    flat[places] = items
    return np.ascontiguousarray(np.moveaxis(flat.reshape(*tiling, *items.shape[1:]), 1, -1))
