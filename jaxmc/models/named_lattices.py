"""From the lattice arguments of `ising` and `potts` to a structure and its couplings."""

from collections.abc import Sequence
from typing import Any

from jaxmc.models.crystal import Crystal
from jaxmc.models.lattice import Lattice, hypercubic
from jaxmc.models.pairwise import checked_coupling
from jaxmc.models.unit_cells import LATTICES
from jaxmc.support import checks
from jaxmc.support.pytree import array_module


def coupled_lattice(
    name: str,
    shape: int | Sequence[int],
    periodic: bool | Sequence[bool],
    coupling: Any,
    next_nearest: Any,
) -> tuple[Lattice | Crystal, Any]:
    """The structure, and one array that holds the couplings of all its bonds."""
    name, grid = checks.choice("lattice", name, LATTICES), hypercubic(shape, periodic)
    if name == "square" and next_nearest is None:
        return grid, checked_coupling("coupling", coupling, grid.bond_shape)
    crystal = _checked(Crystal(name, grid.shape, grid.periodic, next_nearest is not None))
    near_kinds, far_kinds = len(crystal.unit_cell.nearest), len(crystal.unit_cell.next_nearest)
    near = checked_coupling("coupling", coupling, (near_kinds, *crystal.cells))
    if next_nearest is None:
        return crystal, near
    far = checked_coupling("next_nearest", next_nearest, (far_kinds, *crystal.cells))
    # Two uniform couplings take one number for each kind of bond, whatever the size.
    cells = crystal.cells if near.ndim or far.ndim else (1,) * len(crystal.cells)
    xp = array_module(near, far)
    both = xp.broadcast_to(near, (near_kinds, *cells)), xp.broadcast_to(far, (far_kinds, *cells))
    return crystal, checks.real_array("coupling", xp.concatenate(both))


def _checked(crystal: Crystal) -> Crystal:
    if crystal.name != "square" and len(crystal.cells) != 2:
        raise ValueError(
            f"shape must have two sides for a {crystal.name} lattice, got {crystal.cells}"
        )
    if crystal.size > checks.LARGEST_COUNT:
        raise ValueError(f"shape must give fewer than 2^31 sites, got {crystal.shape}")
    if crystal.cells == (2,) and crystal.periodic[0]:
        raise ValueError(
            "shape must be at least 3 for a ring with next_nearest, "
            "since in a ring of 2 each site is its own second neighbour"
        )
    return crystal
