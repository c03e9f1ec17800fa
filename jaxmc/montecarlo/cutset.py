"""Cutset sampling (Bidyuk and Dechter, 2007), as blocked Gibbs sampling.

A cutset C is a set of variables which, once clamped, leaves the rest R narrow enough for a junction
tree. A sweep moves x_C, and then draws x_R exactly from p(x_R | x_C). Marginals can then average
p(x_i | x_C) in place of counting states, which lowers their variance (Rao-Blackwell).
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Self, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from jaxmc.exact.junction_plan import JunctionTree, padded, plan_junction_tree_until
from jaxmc.exact.junction_tree import calibrate, draw
from jaxmc.exact.ordering import Interactions, interactions, is_free
from jaxmc.kernels.base import Kernel
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.models import FactorBlock, Model, factors
from jaxmc.models.base import check_model
from jaxmc.models.factors import restrict, temper
from jaxmc.sampling.irreducibility import constraint_components
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, STEP, Deadline
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import PyTree, static

# What each zero costs a chain that has yet to find an allowed configuration, beyond the log of the
# number of configurations that could outvote it.
_VIOLATION_PENALTY = 12.0
# Width 3 on binary variables. A sweep's cost is in proportion.
_DEFAULT_TABLE = 16
# The model, the betas, `flat_entries`, and what the single-site kernel prepared.
_Prepared: TypeAlias = tuple[Model, Array, Array, jaxtyping.PyTree]
# A place in a heap, whose last entry is the vertex.
_Score = TypeVar("_Score", tuple[float, int], tuple[bool, int, int])


class Block(PyTree):
    """A narrow set of variables, with its exact distribution given all the others.

    Its tables are slices of the model's, which the states outside it choose. They are gathered from
    `flat_entries`, so the program's size does not depend on their shapes.
    """

    variables: Int[np.ndarray, " inside"]
    junction_tree: JunctionTree
    entry: Int[np.ndarray, " entries"]
    """Where each entry lies while everything outside is in state 0."""
    factor: Int[np.ndarray, " entries"]
    scopes: Int[np.ndarray, "factors arity"]
    strides: Int[np.ndarray, "factors arity"]
    """Zero for padding, and for the variables inside."""

    @classmethod
    def of(
        cls, model: Model, inside: Bool[np.ndarray, " variables"], deadline: Deadline = NEVER
    ) -> Self:
        """Plan the block of the free variables `inside`, or raise `IntractableError`."""
        sizes = model.cardinalities
        all_scopes = [scopes for scopes, _ in model.factor_blocks() if len(scopes)]
        arity = max([1, *(each.shape[1] for each in all_scopes)])
        widened = (padded(each, arity, -1) for each in all_scopes)
        scopes = np.concatenate([np.zeros((0, arity), int), *widened])
        shapes = np.where(scopes < 0, 1, sizes[scopes])
        ends, first = np.cumsum(shapes.prod(axis=1)), 0
        parts: list[FactorBlock] = []
        for each in all_scopes:
            shape = (len(each), *sizes[each[0]])
            numbered = FactorBlock(each, first + np.arange(math.prod(shape)).reshape(shape))
            sliced = restrict(numbered, ~inside, np.zeros(model.size, int))
            parts += [part for part in sliced if part.scopes.shape[1]]
            first += math.prod(shape)
        entry = np.concatenate([np.zeros(0, int), *(part.log_tables.ravel() for part in parts)])
        touched, factor = np.unique(np.searchsorted(ends, entry, "right"), return_inverse=True)
        strides = np.where((scopes < 0) | inside[scopes], 0, factors.strides(shapes))
        number = np.cumsum(inside) - 1
        junction_tree = plan_junction_tree_until(
            deadline, sizes[inside], [number[part.scopes] for part in parts]
        )
        indices = entry, factor, np.maximum(scopes[touched], 0), strides[touched]
        variables = np.flatnonzero(inside).astype(np.int32)
        return cls(variables, junction_tree, *(each.astype(np.int32) for each in indices))

    def slices(self, entries: Float[Array, " all"], states: Int[Array, " variables"]) -> Array:
        """Gather the table entries that agree with the states outside the block."""
        offsets = jnp.sum(states[self.scopes] * self.strides, axis=1)
        return entries[self.entry + offsets[self.factor]]

    def probabilities(self, slices: Float[Array, " entries"]) -> Float[Array, "inside states"]:
        """Compute p(x_i | outside) for each variable of the block."""
        return calibrate(self.junction_tree, _as_tables(slices)).probabilities

    def redrawn(self, key: Key[Array, ""], slices: Array, states: Array) -> Array:
        """Replace the block's states by an exact draw from p(block | outside)."""
        return states.at[self.variables].set(draw(key, self.junction_tree, _as_tables(slices)))


class CutsetGibbs(Kernel):
    """Moves the cutset, and then draws the rest exactly.

    The cutset moves within a narrow block of its own, together with as many other variables as
    fit. Any of it that does not fit there is left to single-site updates. It is planned from the
    model's zeros as well as its structure, so it serves that one model.
    """

    _update_cost = 4

    single_site: FactorGraphGibbs | None
    around_cutset: Block | None
    rest: Block | None
    is_irreducible: bool = static()

    @classmethod
    def for_model(cls, model: Model, cutset: Bool[np.ndarray, " variables"] | None = None) -> Self:
        return cls.until(NEVER, model, cutset)

    @classmethod
    def until(
        cls, deadline: Deadline, model: Model, cutset: Bool[np.ndarray, " variables"] | None
    ) -> Self:
        """Plan the kernel as `for_model` does, or raise `OutOfTime` at the deadline."""
        free, tied = is_free(model), constraint_components(model)
        if cutset is None:
            cutset = _cut_sparing(model, np.zeros_like(free), deadline=deadline)
        cutset, rest = free & cutset, free & ~cutset
        around = free & ~_cut_around(model, cutset, tied, deadline) if cutset.any() else cutset
        try:
            blocks = [
                Block.of(model, each, deadline) if each.any() else None for each in (around, rest)
            ]
        except IntractableError as error:
            raise IntractableError(
                f"the {rest.sum()} variables outside the cutset are too many, or too tightly "
                "linked, to integrate exactly at every sweep; enlarge the cutset, or use "
                'method="gibbs"'
            ) from error
        in_neither = np.intersect1d(tied[free & ~around], tied[cutset])
        single_site = FactorGraphGibbs.for_model(model) if (cutset & ~around).any() else None
        return cls(single_site, blocks[0], blocks[1], is_irreducible=not (in_neither >= 0).any())

    @property
    def crosses_zeros(self) -> bool:
        return self.is_irreducible

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> _Prepared:
        return (
            model,
            beta,
            flat_entries(model),
            self.single_site and self.single_site.prepare(model, beta),
        )

    def sweep(
        self,
        keys: Key[Array, " chains"],
        parameters: _Prepared,
        spins: Int[Array, " chains *shape"],
    ) -> Int[Array, " chains *shape"]:
        model, betas, entries, site_parameters = parameters
        chex.assert_equal_shape_prefix([keys, betas, spins], 1)
        single_keys, *block_keys = jax.vmap(lambda key: jax.random.split(key, 3), 0, 1)(keys)
        if self.single_site is not None:
            state = self.single_site.sweep(
                single_keys, site_parameters, self.single_site.encode(model, spins)
            )
            spins = self.single_site.decode(model, state)
        for block, each in zip((self.around_cutset, self.rest), block_keys, strict=True):
            if block is not None:
                spins = jax.vmap(_redraw, (None, None, None, 0, 0, 0))(
                    block, model, entries, each, betas, spins
                )
        return spins


def _redraw(
    block: Block, model: Model, entries: Array, key: Array, beta: Array, spins: Array
) -> Array:
    """Redraw one chain's block. A chain in a forbidden state is guided by the zeros alone."""
    states = model.states_of(spins.reshape(-1).astype(jnp.int32))
    slices = block.slices(entries, states)
    penalty = _VIOLATION_PENALTY + len(block.variables) * math.log(model.max_states)
    searching = jnp.where(jnp.isneginf(slices), -penalty, 0.0)
    slices = jnp.where(model.energy(spins) < jnp.inf, temper(slices, beta), searching)
    drawn = model.values_of(block.redrawn(key, slices, states))
    return drawn.astype(spins.dtype).reshape(spins.shape)


@jax.jit
def flat_entries(model: Model) -> Float[Array, " all"]:
    """Flatten every table, less its own largest entry, into one vector."""
    entries = [jnp.zeros(0)]
    for scopes, tables in model.factor_blocks():
        rows = jnp.reshape(tables, (len(scopes), math.prod(tables.shape[1:])))
        peaks = rows.max(axis=1, keepdims=True)
        entries.append(jnp.ravel(rows - jnp.where(jnp.isneginf(peaks), 0.0, peaks)))
    return jnp.concatenate(entries)


def _as_tables(slices: Array) -> list[Array]:
    return [slices[None]] if len(slices) else []


def find_cutset(model: Model, max_table: int | None = None) -> Int[np.ndarray, " cutset"]:
    """Find the flat indices of variables which, once clamped, leave the rest easy to eliminate.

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
    return np.flatnonzero(_cut_sparing(model, np.zeros(model.size, bool), max_table))


def _cut_around(
    model: Model, cutset: np.ndarray, tied: np.ndarray, deadline: Deadline
) -> np.ndarray:
    """Find a second cutset that spares the first, and if it can, what zeros tie to the first."""
    split = (tied >= 0) & np.isin(tied, tied[cutset])
    second = _cut_sparing(model, cutset | split, deadline=deadline)
    return _cut_sparing(model, cutset, deadline=deadline) if (second & split).any() else second


def _cut_sparing(
    model: Model,
    spared: Bool[np.ndarray, " variables"],
    max_table: int | None = None,
    deadline: Deadline = NEVER,
) -> Bool[np.ndarray, " variables"]:
    """Find a cutset with as few of the `spared` variables as a greedy search can manage."""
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
    """Eliminate the smallest table while one fits, and otherwise cut a vertex of most degree."""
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

    def cut_priority(vertex: int) -> tuple[bool, int, int]:
        return is_spared[vertex], -len(around[vertex]), vertex

    smallest = list(map(table, deadline.over(around)))
    most_connected = list(map(cut_priority, deadline.over(around)))
    heapq.heapify(smallest)
    heapq.heapify(most_connected)

    def first_current(heap: list[_Score], score: Callable[[int], _Score]) -> _Score:
        while heap[0][-1] not in around or heap[0] != score(heap[0][-1]):
            heapq.heappop(heap)
        return heap[0]

    cut = np.zeros(graph.size, bool)
    while around:
        entries, vertex = first_current(smallest, table)
        if entries > limit:
            vertex = first_current(most_connected, cut_priority)[-1]
            cut[vertex] = True
        neighbours = around.pop(vertex)
        deadline.spend(STEP * (1 + len(neighbours)))
        for other in neighbours:
            around[other].remove(vertex)
            if not cut[vertex]:
                around[other] |= neighbours - {other}
            heapq.heappush(smallest, table(other))
            heapq.heappush(most_connected, cut_priority(other))
    return cut
