"""On the host: which variables to take out, so that the rest can be eliminated cheaply."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxmc.exact.interactions import Interactions, interactions, is_free
from jaxmc.models.base import Model, check_model
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, STEP, Deadline

# Width 3 on binary variables. A sweep's cost is in proportion.
_DEFAULT_TABLE = 16


def find_cutset(model: Model, max_table: int | None = None) -> Int[np.ndarray, " cutset"]:
    """Flat indices of variables which, once held, leave the rest narrow enough to eliminate.

    Args:
        model: any model. Only its structure is read.
        max_table: the most entries in a table of that elimination; by default 16, or as many as
            the model's own largest factor has. A larger one gives a smaller cutset.

    >>> import jaxmc
    >>> ring = jaxmc.ising(100)
    >>> len(find_cutset(ring, max_table=4)), len(find_cutset(ring))
    (1, 0)
    """
    model = check_model(model)
    if max_table is not None:
        max_table = checks.integer("max_table", max_table)
    return np.flatnonzero(cut_sparing(model, np.zeros(model.size, bool), max_table))


def cut_sparing(
    model: Model,
    spared: Bool[np.ndarray, " variables"],
    max_table: int | None = None,
    deadline: Deadline = NEVER,
) -> Bool[np.ndarray, " variables"]:
    """A cutset that has as few of the `spared` variables as a greedy search can manage."""
    free, graph = is_free(model), interactions(model)
    limit, keep = max_table or _default_table(model, free), spared[free]
    chosen = _greedy_cut(graph, keep, limit, deadline)
    # Eliminating the others ties the spared together, and alone they may fit.
    if (chosen & keep).any() and not _greedy_cut(
        graph.subgraph(keep), keep[keep], limit, deadline
    ).any():
        chosen = ~keep
    cutset = np.zeros(model.size, bool)
    cutset[free] = chosen
    return cutset


def _default_table(model: Model, free: np.ndarray) -> int:
    sizes = np.where(free, model.cardinalities, 1)
    tables = (int(sizes[scopes].prod(axis=1).max(initial=1)) for scopes in model.scopes())
    return max(_DEFAULT_TABLE, int(sizes.max()), *tables)


def _greedy_cut(
    graph: Interactions, spared: np.ndarray, limit: int, deadline: Deadline
) -> np.ndarray:
    """Eliminate the smallest table while one fits, and otherwise cut the busiest vertex."""
    adjacency, sizes, is_spared = graph.adjacency(), graph.cardinalities.tolist(), spared.tolist()
    rows = deadline.over(itertools.pairwise(adjacency.indptr.tolist()))
    around = {
        v: set(adjacency.indices[start:stop].tolist()) for v, (start, stop) in enumerate(rows)
    }

    def table(vertex: int) -> tuple[float, int]:
        # Every neighbour at least doubles the table, so a hub need not be multiplied out.
        if len(around[vertex]) >= limit.bit_length():
            return math.inf, vertex
        return math.prod(map(sizes.__getitem__, around[vertex]), start=sizes[vertex]), vertex

    def business(vertex: int) -> tuple[bool, int, int]:
        return is_spared[vertex], -len(around[vertex]), vertex

    smallest = list(map(table, deadline.over(around)))
    busiest = list(map(business, deadline.over(around)))
    heapq.heapify(smallest)
    heapq.heapify(busiest)

    def first_current(heap: list[Any], score: Callable[[int], Any]) -> Any:
        while heap[0][-1] not in around or heap[0] != score(heap[0][-1]):
            heapq.heappop(heap)
        return heap[0]

    cut = np.zeros(graph.size, bool)
    while around:
        entries, vertex = first_current(smallest, table)
        if entries > limit:
            vertex = first_current(busiest, business)[-1]
            cut[vertex] = True
        neighbours = around.pop(vertex)
        deadline.spend(STEP * (1 + len(neighbours)))
        for other in neighbours:
            around[other].remove(vertex)
            if not cut[vertex]:
                around[other] |= neighbours - {other}
            heapq.heappush(smallest, table(other))
            heapq.heappush(busiest, business(other))
    return cut
