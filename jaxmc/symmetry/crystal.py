"""The translations of a crystal, and the reflections and axis swaps that keep its box."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxmc.models import Crystal
from jaxmc.models.pairwise import Pairwise
from jaxmc.models.unit_cells import Bond
from jaxmc.symmetry.group import Group, Move
from jaxmc.symmetry.lattice import numbered_sites, repeating_box, unfolded
from jaxmc.symmetry.orbits import generated_by
from jaxmc.symmetry.pattern import Pattern, Turn, site_layers, varies


def crystal_group(model: Pairwise, crystal: Crystal) -> Group:
    """Every array here has one more axis than the lattice, for the sites of a cell."""
    shape = (*crystal.cells, crystal.sites_per_cell)
    coupling = np.asarray(model.coupling, np.float64)
    kinds = list(coupling) if coupling.ndim else [coupling] * len(crystal.bonds)
    present = {
        bond: each
        for bond, each in zip(crystal.bonds, kinds, strict=True)
        if crystal.count_of(bond)
    }
    sites = tuple(layer.reshape(shape) for layer in site_layers(model))
    bonds = tuple(
        np.where(crystal.has_bond(bond), each, 0.0)[..., None]
        for bond, each in present.items()
        if varies(each)
    )
    box = (*repeating_box(Pattern(sites, bonds), crystal), shape[-1])
    # Couplings that vary from cell to cell are left to the search on the graph.
    uniform = {way: each.max() for bond, each in present.items() for way in (bond, bond.reversed())}
    turns = [
        turn
        for turn in (() if bonds else _turns(crystal))
        if uniform == {_turned(bond, turn, shape[-1]): each for bond, each in uniform.items()}
        and all(np.array_equal(turn.of(layer), layer) for layer in sites)
    ]

    def generators(sides: tuple[int, ...]) -> Iterator[np.ndarray]:
        numbers = numbered_sites(sides)
        for axis, (step, side) in enumerate(zip(box, sides, strict=True)):
            if step < side:
                yield np.roll(numbers, step, axis).reshape(-1)
        yield from (turn.of(numbers).reshape(-1) for turn in turns)

    places = [np.arange(side) % step for side, step in zip(shape, box, strict=True)]
    return Group(
        unfolded(generated_by(generators(box), math.prod(box)), box, places),
        lambda: map(Move.of, generators(shape)),
        "translations and reflections of the lattice",
    )


def _turns(crystal: Crystal) -> Iterator[Turn]:
    """The inversion, which also reverses the sites of a cell; each reflection; each swap."""
    axes = tuple(range(len(crystal.cells) + 1))
    boundaries = list(zip(crystal.cells, crystal.periodic, strict=True))
    yield Turn(axes, axes)
    yield from (Turn((axis,), axes) for axis, side in enumerate(crystal.cells) if side > 1)
    for low, high in itertools.combinations(axes[:-1], 2):
        if boundaries[low] == boundaries[high]:
            yield Turn((), tuple({low: high, high: low}.get(axis, axis) for axis in axes))


def _turned(bond: Bond, turn: Turn, sites_per_cell: int) -> Bond:
    *axes, within = turn.axes
    offset = tuple(bond.offset[axis] * (-1 if axis in turn.flipped else 1) for axis in axes)
    site = range(sites_per_cell)[:: -1 if within in turn.flipped else 1]
    return Bond(offset, site[bond.start], site[bond.end])
