"""Hypercubic lattices. Nothing here is stored per site, so any size is built at once."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.support import checks
from jaxmc.support.pytree import AnyArray


@dataclasses.dataclass(frozen=True)
class Lattice:
    """Bond `[axis, *site]` joins a site to the next one along that axis.

    A periodic side of 2 joins its two sites twice. A side of 1 has no bonds.
    """

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cells(self) -> tuple[int, ...]:
        """Return the number of unit cells along each axis. Each holds one site."""
        return self.shape

    @property
    def bond_shape(self) -> tuple[int, ...]:
        return (len(self.shape), *self.shape)

    @property
    def bonded_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, side in enumerate(self.shape) if side > 1)

    @property
    def bond_count(self) -> int:
        return sum(
            self.size // self.shape[axis] * self._bonds_along(axis) for axis in self.bonded_axes
        )

    def has_bond(self, axis: int) -> np.ndarray:
        """Mark the sites with a bond forward along `axis`. It broadcasts against `shape`."""
        exists = np.arange(self.shape[axis]) < self._bonds_along(axis)
        return exists.reshape([-1 if other == axis else 1 for other in range(len(self.shape))])

    def edge_list(self) -> np.ndarray:
        """List every bond as a pair of row-major site indices."""
        sites = np.arange(self.size, dtype=np.int32).reshape(self.shape)
        forward = np.stack([np.roll(sites, -1, axis) for axis in range(len(self.shape))])
        starts = np.broadcast_to(sites, self.bond_shape)
        return np.stack([self.per_edge(starts), self.per_edge(forward)], axis=1)

    def per_edge(self, per_bond: Any) -> Any:
        """Pick the existing bonds from an array of `bond_shape`, in `edge_list`'s order."""
        exists = [
            np.broadcast_to(self.has_bond(axis), self.shape) for axis in range(len(self.shape))
        ]
        return per_bond[np.stack(exists)]

    def bond_sum(
        self, coupling: AnyArray, pair: Callable[[Array, Array], Array], spins: Array
    ) -> Float[Array, ""]:
        """Compute the sum over bonds of coupling times `pair(one end, other end)`."""
        coupling = jnp.broadcast_to(coupling, self.bond_shape)
        total = jnp.zeros((), coupling.dtype)
        for axis in self.bonded_axes:
            terms = pair(spins, jnp.roll(spins, -1, axis)).astype(coupling.dtype)
            total += jnp.sum(jnp.where(self.has_bond(axis), coupling[axis] * terms, 0))
        return total

    def neighbour_sum(
        self, coupling: AnyArray, values: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """Compute sum_j J_ij v_j at each site i, over its neighbours j."""
        couplings, total = jnp.broadcast_to(coupling, self.bond_shape), jnp.zeros_like(values)
        for axis in self.bonded_axes:
            forward = jnp.where(self.has_bond(axis), couplings[axis], 0)
            total += forward * jnp.roll(values, -1, axis) + jnp.roll(forward * values, 1, axis)
        return total

    def primitive_vectors(self) -> Float[np.ndarray, "dimensions dimensions"]:
        """Return, in row `axis`, the step in space from a cell to the next along that axis."""
        return np.eye(len(self.shape))

    def positions(self) -> Float[np.ndarray, "*shape dimensions"]:
        """Locate each site in space, with nearest neighbours at distance 1."""
        return np.moveaxis(np.indices(self.shape, float), 0, -1)

    def sublattice_signs(self) -> np.ndarray:
        """Give nearest neighbours opposite signs, in an array that broadcasts against `shape`."""
        signs = np.ones((), np.int8)
        for side, wraps in zip(self.shape, self.periodic, strict=True):
            if wraps and side % 2:
                raise ValueError(
                    f"the {self.describe()} is not bipartite: its periodic side {side} is odd"
                )
            signs = np.multiply.outer(signs, np.resize(np.array([1, -1], np.int8), side))
        return signs

    def describe(self) -> str:
        return f"{describe_box(self.shape, self.periodic)} lattice"

    def _bonds_along(self, axis: int) -> int:
        return self.shape[axis] - (not self.periodic[axis])


def describe_box(sides: tuple[int, ...], periodic: tuple[bool, ...]) -> str:
    """Describe the sides and the boundaries, as in "8x8 periodic"."""
    words = ["periodic" if wraps else "open" for wraps in periodic]
    boundary = words[0] if len(set(words)) == 1 else "/".join(words)
    return f"{'x'.join(map(str, sides))} {boundary}"


def hypercubic(shape: int | Sequence[int], periodic: bool | Sequence[bool]) -> Lattice:
    """Build a lattice from the checked arguments `shape` and `periodic`."""
    given = list(shape) if isinstance(shape, Sequence | np.ndarray) else [shape]
    if not given:
        raise ValueError("shape must have at least one side, such as (64, 64); got ()")
    sides = tuple(checks.integer("each side in shape", side) for side in given)
    if math.prod(sides) > checks.LARGEST_COUNT:
        raise ValueError(f"shape must have fewer than 2^31 sites, got {sides}")
    wraps = np.asarray(periodic)
    if wraps.dtype != bool or wraps.shape not in ((), (len(sides),)):
        raise ValueError(
            f"periodic must be True, False or one of them for each of {len(sides)} axes, "
            f"got {periodic!r}"
        )
    per_axis = zip(np.broadcast_to(wraps, len(sides)), sides, strict=True)
    return Lattice(sides, tuple(bool(wrap) and side > 1 for wrap, side in per_axis))
