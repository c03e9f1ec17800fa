"""Coloured hypergraphs: what is left of a model when only its symmetries matter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxmc.symmetry.group import Move
from jaxmc.symmetry.rows import same_rows


class Edges(NamedTuple):
    """Each edge is a multiset of (member, port) pairs, and no two are the same.

    A port says what kind of edge this is and what part the member plays in it. Ports of different
    blocks have nothing to do with each other.
    """

    members: Int[np.ndarray, "edges arity"]
    ports: Int[np.ndarray, "edges arity"]

    def take(self, rows: np.ndarray) -> "Edges":
        return Edges(self.members[rows], self.ports[rows])

    def codes(self, vertices: int) -> np.ndarray:
        """Rows that are equal exactly where the edges are."""
        return np.sort(self.ports.astype(np.int64) * vertices + self.members, axis=1)


class Hypergraph(NamedTuple):
    """An automorphism keeps each vertex's colour, and sends each block of edges to itself."""

    colours: Int[np.ndarray, " vertices"]
    blocks: tuple[Edges, ...]

    @property
    def movable(self) -> np.ndarray:
        """Which vertices share their colour with another."""
        return np.bincount(self.colours)[self.colours] > 1

    def around(self, chosen: np.ndarray) -> "Hypergraph":
        """Only the edges that touch a chosen vertex."""
        blocks = (edges.take(chosen[edges.members].any(axis=1)) for edges in self.blocks)
        return Hypergraph(self.colours, tuple(edges for edges in blocks if len(edges.members)))


def automorphism_test(graph: Hypergraph) -> Callable[[Move], bool]:
    """An exact test, which looks only at the edges that a move touches."""
    size = len(graph.colours)
    incidences = [incidence(edges, size) for edges in graph.blocks]
    permutation = np.arange(size)

    def keeps(edges: Edges, touched: np.ndarray) -> bool:
        before = edges.take(np.unique(touched))
        after = Edges(permutation[before.members], before.ports)
        return same_rows(before.codes(size), after.codes(size))

    def test(move: Move) -> bool:
        sources, images = move
        permutation[sources] = images
        kept = (
            np.array_equal(np.sort(sources), np.sort(images))
            and np.array_equal(graph.colours[sources], graph.colours[images])
            and all(map(keeps, graph.blocks, (each[sources].indices for each in incidences)))
        )
        permutation[sources] = sources
        return kept

    return test


def incidence(edges: Edges, vertices: int) -> scipy.sparse.csr_array:
    """(vertices, edges): which are members of which."""
    rows = np.indices(edges.members.shape)[0].reshape(-1)
    entries = np.ones(len(rows), bool), (edges.members.reshape(-1), rows)
    return scipy.sparse.csr_array(entries, (vertices, len(edges.members)))
