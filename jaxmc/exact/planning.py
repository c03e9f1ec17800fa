"""Whether a model can be eliminated and in what order, remembered for recent structures."""

import dataclasses
import functools
from collections.abc import Hashable

import jax
import numpy as np

from jaxmc.exact.interactions import count_free, interactions
from jaxmc.exact.ordering import EliminationCost, Ordering, TooCostly, best_ordering, rough_ordering
from jaxmc.exact.screening import screen_graph, screen_lattice
from jaxmc.models import Crystal, Lattice, Model
from jaxmc.models.base import check_model
from jaxmc.models.pairwise import Pairwise
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime

# Up to two minutes. Memory depends on the largest table, which takes 1 GiB at this size.
DEFAULT_ENTRIES = 2**30
_LARGEST_TABLE = 2**27
_ENTRIES_PER_SECOND = 10**7
MOST_ENTRIES = 2**50
# However small its table, each variable takes a step of Python.
MOST_VARIABLES = 2**20
_ENTRIES_PER_STEP = 2000
# Past this, a long chain or strip is sampled sooner than it is planned.
_MOST_QUICK_VARIABLES = 2**17
# Of the time that is left, so that "auto" can still turn to a sampler.
SHARE_FOR_PLANNING, SHARE_FOR_ELIMINATION = 0.5, 0.8


def elimination_cost(model: Model, *, max_entries: int = DEFAULT_ENTRIES) -> EliminationCost | None:
    """What `eliminate` would cost, or None if it would refuse with this `max_entries`.

    The answer depends on the model's structure and on which variables are observed, so the
    parameters may be traced. A later `eliminate` reuses the order found here.

    >>> import jaxmc
    >>> elimination_cost(jaxmc.ising(100, periodic=False))
    EliminationCost(width=1, largest_table=4, total_entries=398)
    >>> elimination_cost(jaxmc.ising((64, 64))) is None
    True
    """
    found = plan(
        check_model(model), checks.integer("max_entries", max_entries, maximum=MOST_ENTRIES)
    )
    return found.cost if isinstance(found, Ordering) else None


def eliminates_within(model: Model, entries: int, deadline: Deadline = NEVER) -> bool:
    """Whether an order is found in time that takes no longer than filling this many entries."""
    free = count_free(model)
    for_tables = entries - _ENTRIES_PER_STEP * free
    if free > _MOST_QUICK_VARIABLES or for_tables <= 0:
        return False
    try:
        return isinstance(plan(model, for_tables, deadline), Ordering)
    except OutOfTime:
        return False


def entries_in_time(seconds: float) -> int:
    """What "auto" lets elimination fill, since one that is cut short counts for nothing."""
    return int(min(DEFAULT_ENTRIES, max(seconds, 1) * _ENTRIES_PER_SECOND))


def order_at_any_width(model: Model, deadline: Deadline = NEVER) -> np.ndarray:
    """An order of the free variables, for methods that never build its tables."""
    found = plan(model, MOST_ENTRIES, deadline)
    if isinstance(found, Ordering):
        return found.vertices
    return rough_ordering(interactions(model), deadline)


def plan(model: Model, limit: int, deadline: Deadline = NEVER) -> Ordering | TooCostly:
    """The cheapest order found for the free variables, if it has at most `limit` entries.

    A table beyond 2^27 entries may have no more than an eighth of them.
    """
    leaves, structure = jax.tree.flatten(model)
    last = _last_search((structure, tuple(np.shape(leaf) for leaf in leaves)))
    if isinstance(last.found, TooCostly) and limit > last.limit:
        last.found, last.limit = _search(model, limit, deadline), limit
    if isinstance(last.found, Ordering):
        width, largest, total = dataclasses.astuple(last.found.cost)
        if total > limit or largest > max(_LARGEST_TABLE, limit // 8):
            return TooCostly(width)
    return last.found


@dataclasses.dataclass
class _Search:
    found: Ordering | TooCostly
    limit: int


@functools.lru_cache(maxsize=8)
def _last_search(structure: Hashable) -> _Search:
    return _Search(TooCostly(width=0), limit=0)


def _search(model: Model, limit: int, deadline: Deadline) -> Ordering | TooCostly:
    if isinstance(model, Pairwise) and isinstance(model.structure, Lattice | Crystal):
        refusal = screen_lattice(model.structure, model.max_states, len(model.observed), limit)
        if refusal:
            return refusal
    if count_free(model) > MOST_VARIABLES:
        return TooCostly(width=0)
    graph = interactions(model)
    return screen_graph(graph, limit, deadline) or best_ordering(graph, limit, deadline=deadline)
