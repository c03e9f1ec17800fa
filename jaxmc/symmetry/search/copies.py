"""Copies of one component. BLISS would give a generator for each, where two do for all."""

import numpy as np

from jaxmc.symmetry.group import Move, every_order
from jaxmc.symmetry.orbits import components
from jaxmc.symmetry.rows import grouped, mixed
from jaxmc.symmetry.search.hypergraph import Hypergraph


def likely_copies(graph: Hypergraph) -> tuple[list[Move], np.ndarray]:
    """Moves that exchange components written alike, and the vertices in the first of each kind.

    Vertices that cannot move join nothing, so the legs of a star are components too.
    """
    size, movable = len(graph.colours), graph.movable
    graph = graph.around(movable)
    anchors = [np.where(movable[members], members, 0).max(axis=1) for members, _ in graph.blocks]
    joins = [np.zeros((2, 0), int)]
    for anchor, (members, _) in zip(anchors, graph.blocks, strict=True):
        rows, places = np.nonzero(movable[members])
        joins.append(np.stack([anchor[rows], members[rows, places]]))
    ends, others = np.hstack(joins)
    count, component = components(ends, others, size)

    order, sizes = np.lexsort((graph.colours, component)), np.bincount(component)
    starts, rank = np.cumsum(sizes) - sizes, np.empty(size, np.int64)
    rank[order] = np.arange(size) - starts[component[order]]
    names, hashes = mixed(graph.colours, rank), np.zeros(count, np.uint64)
    np.add.at(hashes, component, names)
    for number, (anchor, (members, ports)) in enumerate(zip(anchors, graph.blocks, strict=True)):
        whole = mixed(ports, names[members]).sum(axis=1)
        np.add.at(hashes, component[anchor], mixed(whole, number))

    _, first, kind = np.unique(hashes, return_index=True, return_inverse=True)
    repeated = np.flatnonzero(np.bincount(kind)[kind] > 1)
    moves: list[Move] = []
    for (_, length), rows in grouped(np.column_stack([kind, sizes])[repeated]):
        moves += every_order(order[starts[repeated[rows], None] + np.arange(length)])
    return moves, movable & (first[kind] == np.arange(count))[component]
