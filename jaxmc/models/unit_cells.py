"""The unit cell of each named lattice: where its sites lie, and which bonds start in it."""

import itertools
import math
from typing import NamedTuple

import numpy as np

LATTICES = ("square", "triangular", "honeycomb")

_AT_SIXTY_DEGREES = np.array([[1.0, 0.0], [0.5, math.sqrt(3) / 2]])
_TRIANGLE_SIDES = ((1, 0), (0, 1), (1, -1))


class Bond(NamedTuple):
    """Joins site `start` of each cell to site `end` of the cell that lies `offset` further on."""

    offset: tuple[int, ...]
    start: int = 0
    end: int = 0

    def reversed(self) -> "Bond":
        return Bond(tuple(-step for step in self.offset), self.end, self.start)


class UnitCell(NamedTuple):
    """`vectors` step from cell to cell, and `sites` lie within one. Nearest bonds have length 1."""

    vectors: np.ndarray
    sites: np.ndarray
    nearest: tuple[Bond, ...]
    next_nearest: tuple[Bond, ...]


def unit_cell(name: str, dimensions: int) -> UnitCell:
    if name == "square":
        return _hypercubic(dimensions)
    if name == "triangular":
        nearest, second = map(Bond, _TRIANGLE_SIDES), map(Bond, ((1, 1), (2, -1), (-1, 2)))
        return UnitCell(_AT_SIXTY_DEGREES.copy(), np.zeros((1, 2)), tuple(nearest), tuple(second))
    vectors = math.sqrt(3) * _AT_SIXTY_DEGREES
    return UnitCell(
        vectors,
        np.stack([np.zeros(2), vectors.sum(axis=0) / 3]),
        tuple(Bond(offset, 1, 0) for offset in ((1, 0), (0, 1), (0, 0))),
        tuple(Bond(offset, site, site) for site in (0, 1) for offset in _TRIANGLE_SIDES),
    )


def _hypercubic(dimensions: int) -> UnitCell:
    steps = np.eye(dimensions, dtype=int)
    diagonals = [a + sign * b for a, b in itertools.combinations(steps, 2) for sign in (1, -1)]
    # A chain has no faces, so its second neighbours are two sites apart.
    nearest, second = (
        tuple(Bond(tuple(offset.tolist())) for offset in offsets)
        for offsets in (steps, diagonals or 2 * steps)
    )
    return UnitCell(np.eye(dimensions), np.zeros((1, dimensions)), nearest, second)
