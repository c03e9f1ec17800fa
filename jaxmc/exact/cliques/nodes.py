"""The bucket tree, with crowded buckets split so that every node adds equally few tables.

Node v is variable v's bucket, and passes on its table with v summed out. The nodes after the root
are *partial*: each adds some of a bucket's tables, and passes them on whole. A *source* is a factor
or, numbered after those, a node.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmc.exact.cliques.hypergraph import Buckets, Hypergraph

_FAN_INS = (2, 3, 4, 6, 8)
# What a node's entry costs besides its inputs, in inputs.
_ENTRY_OVERHEAD = 3


class Nodes(NamedTuple):
    variable: Int[np.ndarray, " nodes"]
    separator: Int[np.ndarray, "nodes width"]
    sources: Int[np.ndarray, "nodes fan_in"]
    """Padded with -1."""
    depth: Int[np.ndarray, " nodes"]


def bucket_tree(graph: Hypergraph, buckets: Buckets) -> Nodes:
    root, factors, separators = graph.root, len(graph.scopes), buckets.separators
    # Sources that wait for a node. A narrow one depends on its bucket's variable alone.
    bucket = np.r_[buckets.first_of(graph.scopes), buckets.first_of(separators[:root])]
    narrow = np.r_[graph.arities, np.count_nonzero(separators[:root] != root, axis=1)] <= 1
    source = np.arange(len(bucket))
    fan_in = _cheapest_fan_in(np.bincount(bucket, minlength=root + 1), graph, buckets)
    variable, separator, partial = [np.arange(root + 1)], [separators], []
    while True:
        order = np.lexsort((~narrow, bucket))
        bucket, narrow, source = bucket[order], narrow[order], source[order]
        counts = np.bincount(bucket, minlength=root + 1)
        place = np.arange(len(bucket)) - (np.cumsum(counts) - counts)[bucket]
        groups = np.minimum(counts // fan_in, (counts - 2) // (fan_in - 1))
        taken = place < fan_in * groups[bucket]
        if not taken.any():
            break
        owner, all_narrow = bucket[taken][::fan_in], narrow[taken].reshape(-1, fan_in).all(axis=1)
        made = factors + sum(map(len, variable)) + np.arange(len(owner))
        variable.append(owner)
        separator.append(np.where(all_narrow[:, None], root, separators[owner]))
        partial.append(source[taken].reshape(-1, fan_in))
        bucket, narrow = np.r_[bucket[~taken], owner], np.r_[narrow[~taken], all_narrow]
        source = np.r_[source[~taken], made]
    last = np.full((root + 1, fan_in), -1)
    last[bucket, place] = source
    sources = np.concatenate([last, *partial])
    depth = _depths(sources - factors, root)
    return Nodes(np.concatenate(variable), np.concatenate(separator), sources, depth)


def _cheapest_fan_in(counts: np.ndarray, graph: Hypergraph, buckets: Buckets) -> int:
    rows = graph.cardinalities[buckets.separators].prod(axis=1)

    def cost(fan_in: int) -> int:
        nodes = 1 + np.maximum(counts - 2, 0) // (fan_in - 1)
        return int(rows @ nodes) * (fan_in + _ENTRY_OVERHEAD)

    return min(_FAN_INS, key=cost)


def _depths(children: np.ndarray, root: int) -> np.ndarray:
    """By pointer jumping, so a chain takes logarithmically many rounds."""
    above = np.full(len(children), root)
    above[children[children >= 0]] = np.nonzero(children >= 0)[0]
    depth = (np.arange(len(children)) != root).astype(np.intp)
    while (above != root).any():
        depth, above = depth + depth[above], above[above]
    return depth
