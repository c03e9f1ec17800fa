"""Which nodes an edge list has: those that its header declares, or those that its rows imply."""

import numpy as np
from jaxtyping import Int

from jaxmc.formats.edges.preamble import Header
from jaxmc.formats.edges.rows import Rows
from jaxmc.formats.limits import MOST_VARIABLES
from jaxmc.models.nodes import Nodes


def number_nodes(
    rows: Rows, header: Header | None, index_base: int | None, only_named: bool
) -> tuple[Nodes, Int[np.ndarray, "rows 2"], str]:
    """The nodes, each row's two positions among them, and the reason for that numbering.

    Args:
        only_named: whether a number that is in no row is no variable, as in dimod, unless a header
            or `index_base` says otherwise.
    """
    if header and not 1 <= header.nodes <= MOST_VARIABLES:
        raise rows.lines.error(header.place, f"a header with 1 to {MOST_VARIABLES:,} nodes")
    given = rows.numbers[:, :2]
    valid = (given >= 0) & (given <= MOST_VARIABLES) & (given == np.floor(given))
    rows.refuse(~valid.all(axis=1), f"nodes that are whole numbers from 0 to {MOST_VARIABLES:,}")
    ends = given.astype(np.int32)
    if only_named and header is None and index_base is None:
        named, positions = np.unique(ends, return_inverse=True)
        reason = "only those that the rows name, as in dimod"
        return Nodes.of(named.tolist()), positions.reshape(-1, 2), reason
    base, reason = _base(ends, header) if index_base is None else (index_base, "as asked")
    last = base + header.nodes - 1 if header else max(int(ends.max()), base)
    last = min(last, base + MOST_VARIABLES - 1)
    declared = ""
    if header:
        line = rows.lines.number(header.place)
        declared = f"unless line {line} lacks a weight, the header has {header.nodes} nodes, "
    outside = ((ends < base) | (ends > last)).any(axis=1)
    rows.refuse(outside, f"nodes from {base} to {last}", f"{declared}counted from {base}, {reason}")
    nodes = Nodes(range(base, last + 1))
    if header is None:
        _warn_of_gaps(rows, ends - base, nodes)
    return nodes, ends - base, f"counted from {base}, {reason}"


def _base(ends: np.ndarray, header: Header | None) -> tuple[int, str]:
    if (ends == 0).any():
        return 0, "since node 0 appears"
    if header and (ends == header.nodes).any():
        return 1, f"since node {header.nodes} appears"
    return 1, "assumed since no node is 0"


def _warn_of_gaps(rows: Rows, positions: np.ndarray, nodes: Nodes) -> None:
    is_named = np.zeros(len(nodes.labels), bool)
    is_named[positions] = True
    if unnamed := len(is_named) - np.count_nonzero(is_named):
        rows.lines.warn(
            f"no row names {unnamed} of the nodes {nodes.describe()} (the first is "
            f"{nodes.name(int(is_named.argmin()))}), so each is a free variable that adds ln 2 to "
            "log Z; a header `n m` confirms that, and a line `# vartype=SPIN` or "
            "`# vartype=BINARY` leaves them out"
        )
