"""Simplify ground formulas, and gather them into a few blocks of equal shape."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmc.models.logic.clauses import FALSE, TRUE, GroundFormulas
from jaxmc.support.pytree import StaticArray


class Piece(NamedTuple):
    """Open groundings of one formula."""

    literals: np.ndarray
    negated: bool
    source: int
    location: str


def simplify(literals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The conjunctions that are still open, and masks of those that always and never hold.

    Literals are not repeated within a clause, and padding and spare clauses come last.
    """
    literals = np.sort(literals, axis=2)
    # Sorting puts a literal beside its copies and its opposite.
    differences = literals[..., 1:] ^ literals[..., :-1]
    spare = (differences == 1).any(axis=2) | (literals == TRUE).any(axis=2)
    always, never = spare.all(axis=1), (literals[..., -1] == FALSE).any(axis=1)
    literals[..., :-1][differences == 0] = FALSE
    literals[spare] = FALSE
    literals[spare, -1] = TRUE
    undecided = ~(always | never)
    literals = np.sort(literals[undecided], axis=2)[..., ::-1]
    if literals.shape[1] > 1:
        order = np.argsort(spare[undecided], axis=1, kind="stable")
        literals = np.take_along_axis(literals, order[..., None], axis=1)
    return literals, always, never


def separate_clauses(literals: np.ndarray) -> np.ndarray:
    """Each clause as a formula of its own, which means the same if the conjunction is hard."""
    return literals[literals[..., 0] != TRUE][:, None]


def by_size(literals: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of simplified formulas of similar size, each cut to what it needs."""
    clauses = (literals[..., 0] != TRUE).sum(axis=1)
    widths = (literals != FALSE).sum(axis=2).max(axis=1)
    classes = _size_class(clauses, widths)
    for each in np.flatnonzero(np.bincount(classes)):
        rows = classes == each
        yield literals[rows, : clauses[rows].max(), : widths[rows].max()]


def pack(pieces: list[Piece]) -> tuple[GroundFormulas, ...]:
    groups = defaultdict(list)
    for piece in pieces:
        groups[piece.negated, int(_size_class(*np.array(piece.literals.shape[1:])))].append(piece)
    return tuple(_block(groups[key]) for key in sorted(groups))


def _size_class(clauses: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Sizes within a factor of two share a block, but short single clauses are not padded."""
    height, breadth = np.frexp(clauses - 1)[1], np.frexp(widths - 1)[1]
    return 64 * height + breadth + ((clauses == 1) & (widths > 3))


def _block(pieces: list[Piece]) -> GroundFormulas:
    counts, clauses, widths = zip(*(piece.literals.shape for piece in pieces), strict=True)
    literals = np.full((sum(counts), max(clauses), max(widths)), FALSE, np.int32)
    literals[..., 0] = TRUE
    for piece, end in zip(pieces, np.cumsum(counts), strict=True):
        count, height, width = piece.literals.shape
        literals[end - count : end, :height, :width] = piece.literals
    sources = np.repeat(np.array([piece.source for piece in pieces], np.int32), counts)
    return GroundFormulas(StaticArray(literals), StaticArray(sources), pieces[0].negated)
