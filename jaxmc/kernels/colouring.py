"""Graph colouring on the host, in time linear in the number of edges."""

import itertools
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Balancing takes a pass over the edges for each pair of colours.
_MOST_BALANCED_COLOURS = 12


def interaction_graph(
    size: int, scopes: Iterable[np.ndarray], clamped: np.ndarray
) -> sparse.csr_array:
    """Join every two variables that share a scope, unless either is `clamped` fixed."""
    pairs = [np.zeros((0, 2), np.int32)]
    for block in scopes:
        pairs += [block[:, pair] for pair in itertools.combinations(range(block.shape[1]), 2)]
    edges = np.concatenate(pairs)
    edges = edges[~clamped[edges].any(axis=1)]
    one_way = sparse.csr_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(size, size))
    return one_way + one_way.T


def colour_graph(graph: sparse.csr_array) -> np.ndarray:
    """Assign colours from 0 that differ across every edge. A bipartite graph gets two."""
    size = graph.shape[0]
    # A component is bipartite exactly when its double cover falls into two.
    cover = sparse.block_array([[None, graph], [graph, None]])
    _, component = csgraph.connected_components(cover, directed=False)
    if (component[:size] != component[size:]).all():
        return (component[:size] > component[size:]).astype(np.int64)
    return _greedy(graph)


def balance_colours(graph: sparse.csr_array, colours: np.ndarray) -> np.ndarray:
    """Move vertices from large colour classes to small ones, so that equal tiles need no padding.

    No two vertices of a class are neighbours, so any number of them can move at once.
    """
    colours, sizes = colours.copy(), np.bincount(colours)
    if not 2 < len(sizes) <= _MOST_BALANCED_COLOURS:
        return colours
    share = -(-len(colours) // len(sizes))
    # A greedy colouring lets a vertex move only to a later colour, and those are the small ones.
    for source, target in itertools.combinations(range(len(sizes)), 2):
        wanted = min(sizes[source] - share, share - sizes[target])
        if wanted > 0:
            movable = np.flatnonzero((colours == source) & ~(graph @ (colours == target)))
            colours[movable[:wanted]] = target
            sizes = np.bincount(colours)
    return colours


def balanced_orientation(edges: np.ndarray) -> np.ndarray:
    """Turn the edges so that at each vertex, about half start there (an Eulerian orientation).

    Join each end to its edge's other end, and to one partner at its vertex. That makes paths and
    even cycles, whose two colours are the starts and the finishes.
    """
    count, owner = len(edges), edges.T.reshape(-1)
    order = np.argsort(owner, kind="stable")
    place = np.arange(2 * count) - np.searchsorted(owner[order], owner[order])
    seconds = np.flatnonzero(place % 2)
    partners = np.column_stack([order[seconds - 1], order[seconds]])
    ends = np.arange(2 * count).reshape(2, count).T
    colours = colour_graph(
        interaction_graph(2 * count, [ends, partners], np.zeros(2 * count, bool))
    )
    return np.where(colours[:count, None] == 0, edges, edges[:, ::-1])


def _greedy(graph: sparse.csr_array) -> np.ndarray:
    """Colour greedily, largest degree first (Jones and Plassmann).

    All vertices with no uncoloured predecessor go at once.
    """
    size = graph.shape[0]
    # A fixed scramble of ties keeps the number of rounds small, and the result reproducible.
    scramble = (np.arange(size, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)).argsort()
    rank = np.lexsort((scramble, -np.diff(graph.indptr))).argsort()
    rows, columns = graph.nonzero()
    waiting = np.bincount(rows[rank[columns] < rank[rows]], minlength=size)
    colours = np.full(size, -1)
    ready = np.flatnonzero(waiting == 0)
    while len(ready):
        owner, neighbour = graph[ready].nonzero()
        coloured = colours[neighbour] >= 0
        colours[ready] = _smallest_absent(len(ready), owner[coloured], colours[neighbour[coloured]])
        successors, edges = np.unique(neighbour[~coloured], return_counts=True)
        waiting[successors] -= edges
        ready = successors[waiting[successors] == 0]
    return colours


def _smallest_absent(owners: int, owner: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Find each owner's smallest non-negative integer that is not among its values."""
    base = int(value.max(initial=0)) + 1
    owner, value = np.divmod(np.unique(owner.astype(np.int64) * base + value), base)
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    return np.bincount(owner[value == place], minlength=owners)
