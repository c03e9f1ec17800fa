"""Lattices with a basis: a unit cell of sites and bonds, repeated along primitive vectors.

They are the triangular and honeycomb lattices, and any lattice with next-nearest bonds. Nothing is
stored per site, so any size is built at once.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.models.lattice import Lattice, describe_box
from jaxmc.support.pytree import AnyArray, array_module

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
    """Build the unit cell of a named lattice."""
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


@dataclasses.dataclass(frozen=True)
class UnitCellLattice:
    """A triangular or honeycomb lattice, or any lattice with next-nearest bonds.

    Bond `[kind, *cell]` is `bonds[kind]`, starting in that cell. An array over the bonds may have
    length 1 along the axes of the cells. Where a short periodic side makes several bonds join the
    same two sites, each counts. No bond leaves a side of 1.
    """

    name: str
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    next_nearest: bool

    @property
    def unit_cell(self) -> UnitCell:
        return unit_cell(self.name, len(self.cells))

    @property
    def bonds(self) -> tuple[Bond, ...]:
        """Return the kinds of bond, the nearest first."""
        cell = self.unit_cell
        return cell.nearest + cell.next_nearest if self.next_nearest else cell.nearest

    @property
    def sites_per_cell(self) -> int:
        return len(self.unit_cell.sites)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells if self.sites_per_cell == 1 else (*self.cells, self.sites_per_cell)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bond_shape(self) -> tuple[int, ...]:
        return (len(self.bonds), *self.cells)

    @property
    def bond_count(self) -> int:
        return sum(map(self.count_of, self.bonds))

    def count_of(self, bond: Bond) -> int:
        """Count the bonds of this kind."""
        along = zip(self.cells, self.periodic, bond.offset, strict=True)
        return math.prod(side if wraps else max(side - abs(step), 0) for side, wraps, step in along)

    def has_bond(self, bond: Bond, xp: ModuleType = np) -> Any:
        """Mark the cells in which a bond of this kind starts. It broadcasts against `cells`."""
        exists = xp.ones((1,) * len(self.cells), bool)
        for axis, (side, step) in enumerate(zip(self.cells, bond.offset, strict=True)):
            if step and not self.periodic[axis]:
                ends = xp.arange(side).reshape([-1 if a == axis else 1 for a in range(exists.ndim)])
                exists = exists & (ends + step >= 0) & (ends + step < side)
        return exists

    def ends(self, bond: Bond, per_site: Any) -> tuple[Any, Any]:
        """Take the entries of an array of `shape` at the two ends of each cell's bond."""
        by_cell, back = per_site.reshape(*self.cells, -1), bond.reversed().offset
        xp = np if isinstance(per_site, np.ndarray) else jnp
        far = xp.roll(by_cell[..., bond.end], back, tuple(range(len(self.cells))))
        return by_cell[..., bond.start], far

    def edge_list(self) -> np.ndarray:
        """List every bond as a pair of row-major site indices."""
        sites = np.arange(self.size, dtype=np.int32)
        ends = zip(*(self.ends(bond, sites) for bond in self.bonds), strict=True)
        return np.stack([self.per_edge(np.stack(end)) for end in ends], axis=1)

    def per_edge(self, per_bond: Any) -> Any:
        """Pick the existing bonds from an array over the bonds, in `edge_list`'s order."""
        exists = np.stack([np.broadcast_to(self.has_bond(bond), self.cells) for bond in self.bonds])
        return array_module(per_bond).broadcast_to(per_bond, self.bond_shape)[exists]

    def bond_sum(
        self, coupling: AnyArray, pair: Callable[[Array, Array], Array], spins: Array
    ) -> Float[Array, ""]:
        """Compute the sum over bonds of coupling times `pair(one end, other end)`."""
        coupling = jnp.asarray(coupling)
        total = jnp.zeros((), coupling.dtype)
        for kind, bond in enumerate(self.bonds):
            terms = pair(*self.ends(bond, spins)).astype(coupling.dtype)
            weight = coupling[kind] if coupling.ndim else coupling
            total += jnp.sum(jnp.where(self.has_bond(bond, jnp), weight * terms, 0))
        return total

    def neighbour_sum(
        self, coupling: AnyArray, values: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """Compute sum_j J_ij v_j at each site i, over its neighbours j."""
        couplings, axes = jnp.broadcast_to(coupling, self.bond_shape), range(len(self.cells))
        sites = jnp.unstack(values.reshape(*self.cells, self.sites_per_cell), axis=-1)
        totals = [jnp.zeros_like(site) for site in sites]
        for bond, weights in zip(self.bonds, couplings, strict=True):
            forward = jnp.where(self.has_bond(bond, jnp), weights, 0)
            totals[bond.start] += forward * jnp.roll(sites[bond.end], bond.reversed().offset, axes)
            totals[bond.end] += jnp.roll(forward * sites[bond.start], bond.offset, axes)
        return jnp.stack(totals, axis=-1).reshape(values.shape)

    def primitive_vectors(self) -> Float[np.ndarray, "dimensions dimensions"]:
        """Return, in row `axis`, the step in space from a cell to the next along that axis."""
        return self.unit_cell.vectors

    def positions(self) -> Float[np.ndarray, "*shape dimensions"]:
        """Locate each site in space, with nearest neighbours at distance 1."""
        corners = self._grid.positions() @ self.primitive_vectors()
        within = self.unit_cell.sites
        return (corners[..., None, :] + within).reshape(*self.shape, len(self.cells))

    def sublattice_signs(self) -> np.ndarray:
        """Give nearest neighbours opposite signs, in an array that broadcasts against `shape`."""
        if self.name == "honeycomb":
            return np.array([[[1, -1]]], np.int8)
        if self.name == "triangular" and min(self.cells) > 1:
            raise ValueError(f"the {self.describe()} is not bipartite: its bonds form triangles")
        return self._grid.sublattice_signs()

    def describe(self) -> str:
        name = "" if self.name == "square" else f" {self.name}"
        further = " with next-nearest bonds" if self.next_nearest else ""
        return f"{describe_box(self.cells, self.periodic)}{name} lattice{further}"

    @property
    def _grid(self) -> Lattice:
        return Lattice(self.cells, self.periodic)
