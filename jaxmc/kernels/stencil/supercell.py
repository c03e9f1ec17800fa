"""A repeating block of cells, whose sites each stand for a sublattice with no bond inside it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmc.models import UnitCellLattice
from jaxmc.models.unit_cell import Bond

# Sublattices are updated in turn, and a prime side needs one for each of its cells. Past the few
# that sides divisible by 2 or 3 need, the graph kernels are faster unless each has many sites.
_FEW_SUBLATTICES = 18
_MOST_SUBLATTICES = 128
_MANY_SITES = 32
# The halo has a piece for each face, edge and corner.
_MOST_AXES = 3


class Way(NamedTuple):
    """From a site to one neighbour: a kind of bond, followed forward or back."""

    kind: int
    forward: bool
    bond: Bond


class Link(NamedTuple):
    """One way from each site of the cell. The sites of a cell are alike, and so are these."""

    ways: tuple[Way, ...]

    @property
    def kinds(self) -> tuple[int, ...]:
        return tuple(way.kind for way in self.ways)


@dataclasses.dataclass(frozen=True)
class Supercell:
    """`period` cells along each axis. Its sites, in row-major order, number the sublattices."""

    lattice: UnitCellLattice
    period: tuple[int, ...]

    @classmethod
    def of(cls, lattice: UnitCellLattice) -> "Supercell":
        return cls(lattice, tuple(_period(lattice, axis) for axis in range(len(lattice.cells))))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.period, self.lattice.sites_per_cell)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_efficient(self) -> bool:
        most = _MOST_SUBLATTICES if math.prod(self.counts) >= _MANY_SITES else _FEW_SUBLATTICES
        return self.size <= most and len(self.period) <= _MOST_AXES

    @property
    def counts(self) -> tuple[int, ...]:
        """Supercells along each axis. The last may reach past an open edge."""
        return tuple(-(-side // p) for side, p in zip(self.lattice.cells, self.period, strict=True))

    @property
    def places(self) -> Int[np.ndarray, "sublattices axes+1"]:
        """Each sublattice's cell within the supercell, and its site within that."""
        return np.indices(self.shape, np.int32).reshape(len(self.shape), -1).T

    @property
    def links(self) -> list[Link]:
        """One for each neighbour of a site."""
        ways = [
            Way(kind, forward, way)
            for kind, bond in _present_bonds(self.lattice).items()
            for forward, way in ((True, bond), (False, bond.reversed()))
        ]
        sites = range(self.lattice.sites_per_cell)
        by_site = ([way for way in ways if way.bond.start == site] for site in sites)
        return list(map(Link, zip(*by_site, strict=True)))

    def reached(self, link: Link) -> Int[np.ndarray, "sublattices 1+axes"]:
        """From each sublattice: the one that a link leads to, and the step to its supercell."""
        cells, sites = self.places[:, :-1], self.places[:, -1]
        offsets = np.array([way.bond.offset for way in link.ways])[sites]
        ends = np.array([way.bond.end for way in link.ways])[sites]
        steps, there = np.divmod(cells + offsets, np.array(self.period))
        others = np.ravel_multi_index((*there.T, ends), self.shape)
        return np.column_stack([others, steps]).astype(np.int32)


def _present_bonds(lattice: UnitCellLattice) -> dict[int, Bond]:
    return {kind: bond for kind, bond in enumerate(lattice.bonds) if lattice.count_of(bond)}


def _period(lattice: UnitCellLattice, axis: int) -> int:
    """Longer than any bond along the axis between like sites, and a divisor of a periodic side.

    That also parts the ends of every oblique bond, since each steps by 1 along some axis, and it
    keeps every neighbour within one supercell.
    """
    lengths = [
        abs(offset[axis])
        for offset, start, end in _present_bonds(lattice).values()
        if start == end and not any(offset[:axis] + offset[axis + 1 :])
    ]
    side, least = lattice.cells[axis], max(lengths, default=0) + 1
    if not lattice.periodic[axis]:
        return least
    return next((p for p in range(least, _MOST_SUBLATTICES + 1) if side % p == 0), side)
