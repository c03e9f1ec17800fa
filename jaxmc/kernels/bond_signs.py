"""Lattice couplings of one magnitude and either sign, as that magnitude and a bit a bond."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxmc.kernels.checkerboard import Checkerboard
from jaxmc.models import Lattice
from jaxmc.support.pytree import array_module


def shared_magnitude(lattice: Lattice, coupling: Any) -> Any:
    """|J| if all bonds that exist have the same, and NaN otherwise. One J keeps its sign."""
    if np.ndim(coupling) == 0:
        return coupling
    xp, axes = array_module(coupling), lattice.bonded_axes
    sizes = xp.abs(xp.asarray(coupling))
    first = sizes[axes[0]].reshape(-1)[0]
    agree = [xp.all((sizes[axis] == first) | ~lattice.has_bond(axis)) for axis in axes]
    return xp.where(xp.stack(agree).all(), first, np.nan)


def by_direction(board: Checkerboard, lattice: Lattice, per_bond: Array) -> list[Array]:
    """Each site's bond in each of `board.directions`, in the layout of `board.split_sites`."""
    return [
        board.split_sites(jnp.roll(per_bond[axis], shift, axis))
        for axis in lattice.bonded_axes
        for shift in (0, 1)
    ]


def sign_words(
    board: Checkerboard, lattice: Lattice, coupling: Any
) -> list[list[UInt32[Array, "1 *sites 1"]]]:
    """For each colour and direction, the lanes whose bond is negative. Chains share the signs."""
    width = board.chains_per_word
    slab_lanes = np.uint32(2**width - 1) << np.arange(0, 32, width, dtype=np.uint32)
    lanes = slab_lanes.reshape(-1, *(1,) * (len(board.sides) + 2))
    negative = by_direction(board, lattice, jnp.asarray(coupling < 0))
    return [
        [jnp.where(each[colour], lanes, np.uint32(0)).sum(0, jnp.uint32) for each in negative]
        for colour in (0, 1)
    ]
