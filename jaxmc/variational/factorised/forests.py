"""On the host: group the variables into trees, each of which mean field can treat exactly.

Every factor must lie within one tree and close no cycle there, or have its variables in different
trees. Its expectation is then linear in each tree's distribution, so the best distribution for one
tree, given the others, is that tree's own factors in an outside field.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmc.models.base import Model
from jaxmc.models.conditioning import conditioned
from jaxmc.support import checks
from jaxmc.support.pytree import StaticArray, is_traced

# How far below a factor's other entries a zero counts, when couplings are ranked.
_DEPTH_OF_ZERO = 20.0


class Forest(NamedTuple):
    edges: StaticArray
    left_out: int = 0
    """How many of the edges that were asked for could not be kept."""


def choose_forest(model: Model, subgraph: Any) -> Forest:
    if subgraph is None:
        return Forest(StaticArray(np.zeros((0, 2))))
    traced = is_traced(model)
    free = conditioned(model, model.factor_blocks()) if traced else model.factors()
    blocks = [block for block in free.blocks if block.scopes.shape[1] > 1]
    scopes = [scope for block in blocks for scope in block.scopes.tolist()]
    if isinstance(subgraph, str):
        checks.choice("subgraph", subgraph, ["forest"])
        order = np.arange(len(scopes))
        if blocks and not traced:
            strengths = np.concatenate([_strengths(block.log_tables) for block in blocks])
            order = np.argsort(-strengths, kind="stable")
        return Forest(_grow(model.size, scopes, order.tolist()))
    edges = _checked_edges(model, subgraph)
    edges = edges[(free.cardinalities[edges] > 1).all(axis=1)]
    kept = _grow(model.size, scopes, _spanned(scopes, edges))
    return Forest(kept, len(edges) - len(kept.array))


def components(size: int, edges: np.ndarray) -> np.ndarray:
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T.astype(np.int32))), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]


def _strengths(log_tables: np.ndarray) -> np.ndarray:
    """The range of what is left of each table once every variable's own effect is taken out."""
    axes = tuple(range(1, log_tables.ndim))
    allowed = log_tables > -np.inf
    lowest = log_tables.min(axis=axes, keepdims=True, where=allowed, initial=0)
    rest = np.where(allowed, log_tables, lowest - _DEPTH_OF_ZERO)
    for axis in axes:
        rest = rest - rest.mean(axis=tuple(set(axes) - {axis}), keepdims=True)
    # Rounding lets equal couplings tie, and so keep the model's regular order.
    return np.ptp(rest, axis=axes).astype(np.float32)


def _grow(size: int, scopes: Sequence[list[int]], order: Iterable[int]) -> StaticArray:
    """Kruskal's algorithm, joining trees by a factor only if no other factor is between them.

    Factors within the joining factor's own scope come along with it.
    """
    parent = list(range(size))
    touching: list[set[int]] = [set() for _ in parent]
    for factor, scope in enumerate(scopes):
        for variable in scope:
            touching[variable].add(factor)

    def root(variable: int) -> int:
        while parent[variable] != variable:
            parent[variable] = parent[parent[variable]]
            variable = parent[variable]
        return variable

    edges: list[tuple[int, int]] = []
    for scope in map(scopes.__getitem__, order):
        trees = sorted(set(map(root, scope)), key=lambda tree: len(touching[tree]))
        pairs = itertools.combinations(map(touching.__getitem__, trees), 2)
        between = (factor for few, many in pairs for factor in few if factor in many)
        if len(trees) > 1 and all(set(scopes[factor]) <= set(scope) for factor in between):
            edges += itertools.pairwise(sorted(scope))
            for tree in trees[:-1]:
                parent[tree] = trees[-1]
                touching[trees[-1]] |= touching[tree]
                touching[tree].clear()
    return StaticArray(np.reshape(sorted(edges), (-1, 2)))


def _checked_edges(model: Model, subgraph: Any) -> np.ndarray:
    edges = checks.index_array("subgraph", subgraph, model.size)
    if edges.size and (edges.ndim != 2 or edges.shape[1] != 2):
        raise ValueError(f'subgraph must be "forest" or have shape (edges, 2), got {edges.shape}')
    edges = np.sort(edges.reshape(-1, 2), axis=1)
    if len(edges) != model.size - 1 - components(model.size, edges).max():
        raise ValueError("subgraph must be a forest, but it has a cycle, a loop or an edge twice")
    joined = [
        np.sort(block[:, pair], axis=1).astype(np.int64) @ [model.size, 1]
        for block in model.scopes()
        for pair in itertools.combinations(range(block.shape[1]), 2)
    ]
    absent = ~np.isin(edges @ [model.size, 1], np.concatenate([[], *joined]))
    if absent.any():
        raise ValueError(
            f"subgraph must join variables that share a factor, got {edges[absent][0].tolist()}"
        )
    return edges


def _spanned(scopes: Sequence[list[int]], edges: np.ndarray) -> list[int]:
    """The factors whose variables the edges connect, in the order that the edges come."""
    place = {(low, high): number for number, (low, high) in enumerate(edges.tolist())}
    completed = []
    for factor, scope in enumerate(scopes):
        inside = [place[pair] for pair in itertools.combinations(sorted(scope), 2) if pair in place]
        if len(inside) == len(scope) - 1:
            completed.append((max(inside), factor))
    return [factor for _, factor in sorted(completed)]
