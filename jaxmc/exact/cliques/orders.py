"""The buckets of a model with cycles."""

from collections.abc import Iterable

import numpy as np

from jaxmc.exact.cliques.hypergraph import Buckets, Hypergraph
from jaxmc.exact.ordering import TooCostly, best_ordering, steps_in_order
from jaxmc.exact.screening import screen_graph
from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.errors import IntractableError

# Some 50 bytes each for one set of tables: width 10 on 8,000 binary variables.
MOST_ENTRIES = 2**24


def searched_buckets(graph: Hypergraph, deadline: Deadline = NEVER) -> Buckets:
    is_free = graph.cardinalities[:-1] > 1
    free = graph.interactions().subgraph(is_free)
    found = screen_graph(free, MOST_ENTRIES, deadline) or best_ordering(
        free, MOST_ENTRIES, restarts=2, deadline=deadline
    )
    if isinstance(found, TooCostly):
        raise IntractableError(
            f"the model is too wide for traced exact inference: every order tried has width "
            f"{found.width} or more, and over {MOST_ENTRIES} table entries. Use "
            "jaxmc.exact.eliminate, which allows more, or a sampler"
        )
    order = np.r_[np.flatnonzero(~is_free), np.flatnonzero(is_free)[found.vertices]]
    return ordered_buckets(graph, order.tolist(), deadline)


def ordered_buckets(graph: Hypergraph, order: Iterable[int], deadline: Deadline = NEVER) -> Buckets:
    """`order` has every variable once."""
    steps = list(steps_in_order(graph.interactions().adjacency(), order, deadline))
    width = max([1, *(len(neighbours) for _, neighbours in steps)])
    rank = np.full(graph.root + 1, graph.root)
    separators = np.full((graph.root + 1, width), graph.root)
    for position, (variable, neighbours) in enumerate(deadline.over(steps)):
        rank[variable], separators[variable, : len(neighbours)] = position, sorted(neighbours)
    return Buckets(rank, separators)
