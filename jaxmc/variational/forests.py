"""The family of distributions that mean field searches, and the order of its updates.

Structured mean field (Saul and Jordan, 1996) uses q(x) = prod_T q_T(x_T), over trees T that are
treated exactly. Every factor must be *kept*, lying within one tree and closing no cycle there, or
*cut*, with each of its variables in a different tree. E_q[log factor] is then linear in each q_T,
so the best q_T is the tree's kept factors times a field on each variable (Bouchard-Côté and Jordan,
2009). Naive mean field has a tree for each variable, and keeps nothing.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import sparse
from scipy.sparse import csgraph

from jaxmc.exact.junction_plan import JunctionTree, plan_junction_tree
from jaxmc.kernels.colouring import colour_graph, interaction_graph
from jaxmc.models.base import Model, conditioned
from jaxmc.models.factors import Conditioned
from jaxmc.support import checks
from jaxmc.support.pytree import StaticArray, is_traced

# How far below a factor's other entries a zero counts, when couplings are ranked.
_DEPTH_OF_ZERO = 20.0


class Forest(NamedTuple):
    edges: StaticArray
    left_out: int = 0
    """How many of the edges that were asked for could not be kept."""


def choose_forest(model: Model, subgraph: str | ArrayLike | None) -> Forest:
    """Choose the edges to keep: none, the strongest that fit, or those of `subgraph` that fit."""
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
        return Forest(_kruskal(model.size, scopes, order.tolist()))
    edges = _checked_edges(model, subgraph)
    edges = edges[(free.cardinalities[edges] > 1).all(axis=1)]
    kept = _kruskal(model.size, scopes, _spanned(scopes, edges))
    return Forest(kept, len(edges) - len(kept.array))


def _kruskal(size: int, scopes: Sequence[list[int]], order: Iterable[int]) -> StaticArray:
    """Run Kruskal's algorithm, joining trees by a factor only if no other factor is between them.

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


def _strengths(log_tables: np.ndarray) -> np.ndarray:
    """Measure each coupling as the range of its table, less every variable's own effect."""
    axes = tuple(range(1, log_tables.ndim))
    allowed = log_tables > -np.inf
    lowest = log_tables.min(axis=axes, keepdims=True, where=allowed, initial=0)
    rest = np.where(allowed, log_tables, lowest - _DEPTH_OF_ZERO)
    for axis in axes:
        rest = rest - rest.mean(axis=tuple(set(axes) - {axis}), keepdims=True)
    # Rounding lets equal couplings tie, and so keep the model's regular order.
    return np.ptp(rest, axis=axes).astype(np.float32)


def _checked_edges(model: Model, subgraph: ArrayLike) -> np.ndarray:
    edges = checks.index_array("subgraph", subgraph, model.size)
    if edges.size and (edges.ndim != 2 or edges.shape[1] != 2):
        raise ValueError(f'subgraph must be "forest" or have shape (edges, 2), got {edges.shape}')
    edges = np.sort(edges.reshape(-1, 2), axis=1)
    if len(edges) != model.size - 1 - _components(model.size, edges).max():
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
    """List the factors whose variables the edges connect, in the order that the edges come."""
    place = {(low, high): number for number, (low, high) in enumerate(edges.tolist())}
    completed = []
    for factor, scope in enumerate(scopes):
        inside = [place[pair] for pair in itertools.combinations(sorted(scope), 2) if pair in place]
        if len(inside) == len(scope) - 1:
            completed.append((max(inside), factor))
    return [factor for _, factor in sorted(completed)]


def _components(size: int, edges: np.ndarray) -> np.ndarray:
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T.astype(np.int32))), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]


class SplitTables(NamedTuple):
    """-beta E in four parts. Beliefs take the same form."""

    own: Float[Array, "states variables"]
    """The factors of one variable, with -inf for the states it does not have."""
    cut: list[Float[Array, "*states factors"]]
    kept: list[Float[Array, " factors *states"]]
    constant: Float[Array, ""]


class CutFactors(NamedTuple):
    scopes: np.ndarray
    rows_by_step: list[np.ndarray]
    """For each place in the scopes, the (steps, width) factors whose variable there is updated.

    Padding points past the last factor.
    """


class Family(NamedTuple):
    tree_of: np.ndarray
    cuts: list[CutFactors]
    junction_tree: JunctionTree | None
    step_of: np.ndarray
    """When in a sweep each variable is updated. No cut factor joins two of one step."""
    groups: list[tuple[int, np.ndarray]]
    """Each number of states, and the variables that have it."""
    own_factors: np.ndarray
    """How many factors each variable has to itself."""

    def split(self, free: Conditioned) -> SplitTables:
        """Split the model's tables into those of one variable, the cut ones and the kept ones."""
        states = np.arange(free.cardinalities.max())[:, None]
        own = jnp.where(jnp.asarray(states < free.cardinalities), 0.0, -jnp.inf)
        cut, kept = [], []
        for scopes, tables in free.blocks:
            if scopes.shape[1] == 1:
                own = own.at[: tables.shape[1], scopes[:, 0]].add(tables.T)
                continue
            within, across = _within_and_across(self.tree_of, scopes)
            kept += [tables[within]] if len(within) else []
            cut += [jnp.moveaxis(tables[across], 0, -1)] if len(across) else []
        return SplitTables(own, cut, kept, free.constant)


def plan_family(free: Conditioned, edges: np.ndarray) -> Family:
    """Plan the family whose trees have these edges, and colour the trees for their updates."""
    size = len(free.cardinalities)
    tree_of, cut, kept = _components(size, edges), [], []
    for scopes in (block.scopes for block in free.blocks if block.scopes.shape[1] > 1):
        within, across = _within_and_across(tree_of, scopes)
        kept += [scopes[within]] if len(within) else []
        cut += [scopes[across]] if len(across) else []
    step_of = _steps(tree_of.max() + 1, [tree_of[scopes] for scopes in cut])[tree_of]
    steps = step_of.max() + 1
    cuts = [
        CutFactors(scopes, [_by_step(step_of[each], steps) for each in scopes.T]) for scopes in cut
    ]
    sizes = free.cardinalities
    fields = [np.flatnonzero(sizes == count)[:, None] for count in np.unique(sizes)]
    junction_tree = plan_junction_tree(sizes, [*kept, *fields]) if kept else None
    groups = [(int(sizes[each[0, 0]]), each[:, 0]) for each in fields]
    alone = [scopes[:, 0] for scopes, _ in free.blocks if scopes.shape[1] == 1]
    own_factors = np.bincount(np.concatenate([np.zeros(0, int), *alone]), minlength=size)
    return Family(tree_of, cuts, junction_tree, step_of, groups, own_factors)


def _within_and_across(tree_of: np.ndarray, scopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the factors within one tree, and of those across trees."""
    within = tree_of[scopes[:, 0]] == tree_of[scopes[:, 1]]
    return np.flatnonzero(within), np.flatnonzero(~within)


def _steps(trees: int, scopes: list[np.ndarray]) -> np.ndarray:
    """Colour the trees, and divide large colours, since every step is padded to the longest."""
    colours = colour_graph(interaction_graph(trees, scopes, np.zeros(trees, bool)))
    ends = np.concatenate([np.zeros(0, int), *(block.ravel() for block in scopes)])
    order = np.argsort(colours, kind="stable")
    colours, work = colours[order], np.bincount(ends, minlength=trees)[order]
    before = np.cumsum(work) - work
    before -= before[np.searchsorted(colours, colours)]
    part = before // (2 * len(ends) // (colours.max() + 1) + 1)
    return np.unique(colours * trees + part, return_inverse=True)[1][np.argsort(order)]


def _by_step(step: np.ndarray, steps: int) -> np.ndarray:
    order = np.append(np.argsort(step, kind="stable"), len(step)).astype(np.int32)
    counts = np.bincount(step, minlength=steps)[:, None]
    place = np.arange(counts.max())
    return order[np.where(place < counts, np.cumsum(counts, axis=0) - counts + place, -1)]
