"""A lattice model's parameters and evidence as arrays over the sites, which a symmetry keeps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc.models import Lattice
from jaxmc.models.pairwise import Pairwise
from jaxmc.symmetry.stand_ins import evidence_labels


class Turn(NamedTuple):
    """Reflect the axes `flipped`, and then put the axes in the order `axes`."""

    flipped: tuple[int, ...]
    axes: tuple[int, ...]

    def of(self, array: np.ndarray) -> np.ndarray:
        return np.flip(array, self.flipped).transpose(self.axes)


class Pattern(NamedTuple):
    """What varies from place to place. Whatever is uniform is left out.

    Attributes:
        sites: fields and evidence.
        bonds: for each axis, the coupling from each site to the next, or 0 if there is no bond.
    """

    sites: tuple[np.ndarray, ...]
    bonds: tuple[np.ndarray, ...]

    @property
    def layers(self) -> tuple[np.ndarray, ...]:
        return self.sites + self.bonds

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Pattern":
        return Pattern(tuple(map(function, self.sites)), tuple(map(function, self.bonds)))

    def equals(self, other: "Pattern") -> bool:
        return all(map(np.array_equal, self.layers, other.layers))

    def shifted(self, shift: tuple[int, ...]) -> "Pattern":
        return self.map(lambda layer: rolled(layer, shift))

    def turned(self, turn: Turn) -> "Pattern":
        # A reflected bond points backwards, so it passes to the site at its other end.
        bonds = [
            np.roll(layer, 1, axis) if axis in turn.flipped else layer
            for axis, layer in enumerate(self.bonds)
        ]
        reordered = tuple(bonds[axis] for axis in turn.axes) if bonds else ()
        return Pattern(self.sites, reordered).map(turn.of)

    def period(self, axis: int) -> int:
        """The shortest translation along a periodic axis that keeps the pattern."""
        side = self.layers[0].shape[axis]
        small = [step for step in range(1, math.isqrt(side) + 1) if side % step == 0]
        layers = [np.moveaxis(layer, axis, 0) for layer in self.layers]
        # A whole side compares nothing, so it is always a period.
        return next(
            step
            for step in small + [side // step for step in reversed(small)]
            if all(np.array_equal(layer[step:], layer[:-step]) for layer in layers)
        )


def rolled(array: np.ndarray, shift: tuple[int, ...]) -> np.ndarray:
    return np.roll(array, shift, tuple(range(array.ndim)))


def site_layers(model: Pairwise) -> list[np.ndarray]:
    sites = [layer for layer in np.moveaxis(model.site_tables(), -1, 0) if varies(layer)]
    if model.evidence is not None:
        sites.append(evidence_labels(model).reshape(model.shape))
    return sites


def pattern_of(model: Pairwise, lattice: Lattice) -> Pattern:
    sites = site_layers(model)
    coupling = np.asarray(model.coupling, np.float64)
    axes = range(len(lattice.shape)) if varies(coupling) else ()
    return Pattern(tuple(sites), tuple(_bond_layer(coupling[axis], lattice, axis) for axis in axes))


def _bond_layer(coupling: np.ndarray, lattice: Lattice, axis: int) -> np.ndarray:
    if lattice.periodic[axis] and lattice.shape[axis] == 2:
        return coupling + np.flip(coupling, axis)  # Both bonds join the same two sites.
    return np.where(lattice.has_bond(axis), coupling, 0.0)


def varies(array: np.ndarray) -> bool:
    return bool(array.min() != array.max())
