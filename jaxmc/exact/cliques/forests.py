"""Recognise a forest and order it from the leaves inwards, with no loop over its variables."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxmc.exact.cliques.hypergraph import Buckets, Hypergraph


def is_forest(cardinalities: np.ndarray, scopes: Sequence[np.ndarray]) -> bool:
    """Whether the factor graph has no cycle, once factors within another's scope are merged.

    A variable with one state closes no cycle.

    >>> triangle = np.array([[0, 1], [1, 2], [2, 0]])
    >>> is_forest(np.full(3, 2), [triangle])
    False
    >>> is_forest(np.full(3, 2), [triangle, np.array([[0, 1, 2]])])
    True
    """
    return forest_buckets(Hypergraph.of(cardinalities, scopes)) is not None


def forest_buckets(graph: Hypergraph) -> Buckets | None:
    """An order that builds no table larger than a factor's own, or None if there is a cycle."""
    scopes, root = _maximal_scopes(graph), graph.root
    if scopes is None:
        return None
    factor, place = np.nonzero(scopes != root)
    ends, size = (scopes[factor, place], root + 1 + factor), root + 1 + len(scopes)
    trees, tree_of = csgraph.connected_components(_graph(*ends, size), directed=False)
    if len(factor) != size - trees:
        return None
    tops = np.unique(tree_of, return_index=True)[1]
    joined = _graph(np.r_[ends[0], tops], np.r_[ends[1], np.full(trees, root)], size)
    order, parent = csgraph.breadth_first_order(joined, root, directed=False)
    rank = np.empty(root + 1, np.intp)
    rank[order[order <= root]] = np.arange(root, -1, -1)
    with_none = np.vstack([np.full(scopes.shape[1], root), scopes])
    around = with_none[np.maximum(parent[: root + 1] - root, 0)]
    later = np.sort(np.where(rank[around] > rank[:, None], around, root), axis=1)
    return Buckets(rank, later[:, : max(1, later.shape[1] - 1)])


def _maximal_scopes(graph: Hypergraph) -> np.ndarray | None:
    """In a forest, the widest factor that holds one pair of a scope holds all of them."""
    factor, low, high = graph.pairs()
    pair = low * graph.root + high
    order = np.lexsort((factor, -graph.arities[factor], pair))
    factor, is_widest = factor[order], np.diff(pair[order], prepend=-1) != 0
    widest = factor[is_widest][np.cumsum(is_widest) - 1]
    holder = np.full(len(graph.scopes), -1)
    holder[factor] = widest
    return graph.scopes[np.unique(widest)] if np.array_equal(holder[factor], widest) else None


def _graph(first: np.ndarray, second: np.ndarray, size: int) -> scipy.sparse.csr_array:
    ends = first.astype(np.int32), second.astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(first)), ends), (size, size))
