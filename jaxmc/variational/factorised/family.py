"""On the host: the distributions that mean field searches, and the order of its updates.

A member of the family is the factors *kept* within the trees, times a field on each variable. The
other factors are *cut*. Naive mean field has a tree for each variable, and keeps nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.exact.cliques import Cliques, plan_cliques
from jaxmc.kernels.colouring import colour_graph, interaction_graph
from jaxmc.models.conditioning import Conditioned
from jaxmc.variational.factorised.forests import components


class Tables(NamedTuple):
    """-beta E in four parts. Beliefs take the same form."""

    own: Float[Array, "states variables"]
    """The factors of one variable, with -inf for the states it does not have."""
    cut: list[Float[Array, "*states factors"]]
    kept: list[Float[Array, " factors *states"]]
    constant: Float[Array, ""]


class Cut(NamedTuple):
    scopes: np.ndarray
    due: list[np.ndarray]
    """For each place in the scopes, the (steps, width) factors whose variable there is updated.

    Padding points past the last factor.
    """


class Family(NamedTuple):
    tree_of: np.ndarray
    cuts: list[Cut]
    cliques: Cliques | None
    step_of: np.ndarray
    """When in a sweep each variable is updated. No cut factor joins two of one step."""
    groups: list[tuple[int, np.ndarray]]
    """Each number of states, and the variables that have it."""
    own_factors: np.ndarray
    """How many factors each variable has to itself."""

    def split(self, free: Conditioned) -> Tables:
        states = np.arange(free.cardinalities.max())[:, None]
        own = jnp.where(jnp.asarray(states < free.cardinalities), 0.0, -jnp.inf)
        cut, kept = [], []
        for scopes, tables in free.blocks:
            if scopes.shape[1] == 1:
                own = own.at[: tables.shape[1], scopes[:, 0]].add(tables.T)
                continue
            within, across = _sorted_rows(self.tree_of, scopes)
            kept += [tables[within]] if len(within) else []
            cut += [jnp.moveaxis(tables[across], 0, -1)] if len(across) else []
        return Tables(own, cut, kept, free.constant)


def plan_family(free: Conditioned, edges: np.ndarray) -> Family:
    size = len(free.cardinalities)
    tree_of, cut, kept = components(size, edges), [], []
    for scopes in (block.scopes for block in free.blocks if block.scopes.shape[1] > 1):
        within, across = _sorted_rows(tree_of, scopes)
        kept += [scopes[within]] if len(within) else []
        cut += [scopes[across]] if len(across) else []
    step_of = _steps(tree_of.max() + 1, [tree_of[scopes] for scopes in cut])[tree_of]
    steps = step_of.max() + 1
    cuts = [Cut(scopes, [_by_step(step_of[each], steps) for each in scopes.T]) for scopes in cut]
    sizes = free.cardinalities
    fields = [np.flatnonzero(sizes == count)[:, None] for count in np.unique(sizes)]
    cliques = plan_cliques(sizes, [*kept, *fields]) if kept else None
    groups = [(int(sizes[each[0, 0]]), each[:, 0]) for each in fields]
    alone = [scopes[:, 0] for scopes, _ in free.blocks if scopes.shape[1] == 1]
    own_factors = np.bincount(np.concatenate([np.zeros(0, int), *alone]), minlength=size)
    return Family(tree_of, cuts, cliques, step_of, groups, own_factors)


def _sorted_rows(tree_of: np.ndarray, scopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors within one tree, and those across trees."""
    within = tree_of[scopes[:, 0]] == tree_of[scopes[:, 1]]
    return np.flatnonzero(within), np.flatnonzero(~within)


def _steps(trees: int, scopes: list[np.ndarray]) -> np.ndarray:
    """Colours, with the busy ones divided, since every step is padded to the longest."""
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
