"""The bonds of a structure, as a few arrays that can be activated and then labelled."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.kernels.cluster.forest import least_connected
from jaxmc.kernels.cluster.fusion import stored
from jaxmc.kernels.cluster.tiling import MOST_AXES, MOST_TILE_SITES, Tiling
from jaxmc.models import Lattice
from jaxmc.models.pairwise import Pairwise

# A scan is vectorised over tiles, so a batch of few sites does better with smaller ones.
_LARGE_BATCH, _SMALL_TILE_SITES = 2**16, 64


class LatticeBonds:
    """An array of bonds for each axis of a hypercubic lattice, found by shifting."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice

    def couplings(self, model: Pairwise) -> list[Float[Array, "..."]]:
        """One for each array, of a shape that broadcasts; it is 0 past an open edge."""
        lattice, coupling = self._lattice, jnp.asarray(model.coupling)
        per_axis = list(coupling) if coupling.ndim else [coupling] * len(lattice.shape)
        return [
            each if lattice.periodic[axis] else jnp.where(lattice.has_bond(axis), each, 0)
            for axis, each in enumerate(per_axis)
        ]

    def ends(self, states: Int[Array, " chains *shape"]) -> list[tuple[Array, Array]]:
        shifted = stored([jnp.roll(states, -1, axis) for axis in range(1, states.ndim)])
        return [(states, other) for other in shifted]

    def label(self, active: Sequence[Bool[Array, " chains *shape"]]) -> Int[Array, "chains sites"]:
        """The least site of each site's cluster, counting sites through the whole batch."""
        shape = self._lattice.shape
        large = active[0].size >= _LARGE_BATCH
        # Scanning tiles takes hundreds of short steps, each a kernel launch on an accelerator.
        tiled = Tiling.of(shape, MOST_TILE_SITES if large else _SMALL_TILE_SITES)
        untiled = Tiling.of(shape, most_sites=1)
        labels = lax.platform_dependent(active, cpu=tiled.label, default=untiled.label)
        return labels.reshape(len(labels), -1)


class EdgeBonds:
    """One array of bonds for any structure, from its list of edges."""

    def __init__(self, structure: Any) -> None:
        self._size = structure.size
        self._first, self._second = structure.edge_list().T

    def couplings(self, model: Pairwise) -> list[Float[Array, "..."]]:
        coupling = jnp.asarray(model.coupling)
        return [jnp.asarray(model.edge_couplings()) if coupling.ndim else coupling]

    def ends(self, states: Int[Array, " chains *shape"]) -> list[tuple[Array, Array]]:
        flat = states.reshape(-1, self._size)
        return [stored((flat[:, self._first], flat[:, self._second]))]

    def label(self, active: Sequence[Bool[Array, "chains edges"]]) -> Int[Array, "chains sites"]:
        """The least site of each site's cluster, counting sites through the whole batch."""
        chains = len(active[0])
        offsets = self._size * jnp.arange(chains, dtype=jnp.int32)[:, None]
        first, second = offsets + self._first[None], offsets + self._second[None]
        second = jnp.where(active[0], second, first)
        return least_connected(chains * self._size, first.ravel(), second.ravel()).reshape(
            chains, -1
        )


def bonds_of(structure: Any) -> LatticeBonds | EdgeBonds:
    hypercubic = isinstance(structure, Lattice) and len(structure.shape) <= MOST_AXES
    return LatticeBonds(structure) if hypercubic else EdgeBonds(structure)
