"""The space group of a lattice model: translations, reflections, axis swaps and their products.

The fields, couplings and evidence that vary from site to site form a *pattern*, and a rigid motion
is a symmetry if it keeps that pattern. We first reduce the pattern to its smallest repeating box.
For each point operation R, one cross-correlation by FFT then finds every shift t for which x -> R x
+ t may keep the box, and each candidate is checked in full. The orbits of the box are copied over
the lattice.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Bool

from jaxmc.models import Lattice, UnitCellLattice
from jaxmc.models.pairwise import Pairwise
from jaxmc.models.unit_cell import Bond
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.symmetry.orbits import Group, Orbits, Permutation, from_first_members, generated_by
from jaxmc.symmetry.rows import SORTING, bits_of, hash_integers
from jaxmc.symmetry.verify import evidence_labels

# Far above the transform's rounding, and far below the mismatch of one site, which is about 1/6.
_MISMATCH = 1e-4
# Three axes have 48 point operations and four have 384.
_MOST_AXES_FOR_WHOLE_GROUP = 3
# The pace of matching one operation, which cannot be cut short.
_SITES_PER_SECOND = 2**21


def lattice_orbits(model: Pairwise, lattice: Lattice, deadline: Deadline) -> Orbits:
    """Find the orbits of the rigid motions that keep a hypercubic lattice's pattern."""
    pattern = _pattern_of(model, lattice)
    if not pattern.layers:
        return _uniform_orbits(lattice)
    cell = _repeating_box(pattern, lattice)
    if math.prod(cell) > _SITES_PER_SECOND * deadline.with_grace().left():
        raise OutOfTime
    orbits = generated_by(_cell_generators(pattern, lattice, cell, cell, deadline), math.prod(cell))
    places = [np.arange(side) % period for side, period in zip(lattice.shape, cell, strict=True)]
    return _unfolded(orbits, cell, places)


def lattice_generators(model: Pairwise, lattice: Lattice) -> Iterator[np.ndarray]:
    """Yield flat permutations that generate the group behind `lattice_orbits`."""
    pattern, sites = _pattern_of(model, lattice), _numbered_sites(lattice.shape)
    cell = _repeating_box(pattern, lattice)
    for axis in lattice.bonded_axes:
        if cell[axis] < lattice.shape[axis]:
            yield np.roll(sites, cell[axis], axis).reshape(-1)
        if cell[axis] == 1 or not pattern.layers:
            yield np.flip(sites, axis).reshape(-1)
    if pattern.layers:
        yield from _cell_generators(pattern, lattice, cell, lattice.shape)
    else:
        yield from (sites.swapaxes(*pair).reshape(-1) for pair in _alike_pairs(lattice, cell))


def unit_cell_group(model: Pairwise, lattice: UnitCellLattice) -> Group:
    """Find the translations of a lattice with a basis, and the point operations that keep it.

    Every array here has one more axis than the lattice, for the sites of a cell.
    """
    shape = (*lattice.cells, lattice.sites_per_cell)
    coupling = np.asarray(model.coupling, np.float64)
    kinds = list(coupling) if coupling.ndim else [coupling] * len(lattice.bonds)
    present = {
        bond: each
        for bond, each in zip(lattice.bonds, kinds, strict=True)
        if lattice.count_of(bond)
    }
    sites = tuple(layer.reshape(shape) for layer in _site_layers(model))
    bonds = tuple(
        np.where(lattice.has_bond(bond), each, 0.0)[..., None]
        for bond, each in present.items()
        if _varies(each)
    )
    box = (*_repeating_box(_Pattern(sites, bonds), lattice), shape[-1])
    # Couplings that vary from cell to cell are left to the search on the graph.
    uniform = {way: each.max() for bond, each in present.items() for way in (bond, bond.reversed())}
    operations = [
        operation
        for operation in (() if bonds else _unit_cell_operations(lattice))
        if uniform
        == {_transformed_bond(bond, operation, shape[-1]): each for bond, each in uniform.items()}
        and all(np.array_equal(operation.of(layer), layer) for layer in sites)
    ]

    def generators(sides: tuple[int, ...]) -> Iterator[np.ndarray]:
        numbers = _numbered_sites(sides)
        for axis, (step, side) in enumerate(zip(box, sides, strict=True)):
            if step < side:
                yield np.roll(numbers, step, axis).reshape(-1)
        yield from (operation.of(numbers).reshape(-1) for operation in operations)

    places = [np.arange(side) % step for side, step in zip(shape, box, strict=True)]
    return Group(
        _unfolded(generated_by(generators(box), math.prod(box)), box, places),
        lambda: map(Permutation.of, generators(shape)),
        "translations and reflections of the lattice",
    )


class _PointOperation(NamedTuple):
    """A reflection of the axes `flipped`, followed by putting the axes in the order `axes`."""

    flipped: tuple[int, ...]
    axes: tuple[int, ...]

    def of(self, array: np.ndarray) -> np.ndarray:
        return np.flip(array, self.flipped).transpose(self.axes)


class _Pattern(NamedTuple):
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

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "_Pattern":
        return _Pattern(tuple(map(function, self.sites)), tuple(map(function, self.bonds)))

    def equals(self, other: "_Pattern") -> bool:
        return all(map(np.array_equal, self.layers, other.layers))

    def shifted(self, shift: tuple[int, ...]) -> "_Pattern":
        return self.map(lambda layer: _rolled(layer, shift))

    def transformed(self, operation: _PointOperation) -> "_Pattern":
        # A reflected bond points backwards, so it passes to the site at its other end.
        bonds = [
            np.roll(layer, 1, axis) if axis in operation.flipped else layer
            for axis, layer in enumerate(self.bonds)
        ]
        reordered = tuple(bonds[axis] for axis in operation.axes) if bonds else ()
        return _Pattern(self.sites, reordered).map(operation.of)

    def period(self, axis: int) -> int:
        """Find the shortest translation along a periodic axis that keeps the pattern."""
        side = self.layers[0].shape[axis]
        small = [step for step in range(1, math.isqrt(side) + 1) if side % step == 0]
        layers = [np.moveaxis(layer, axis, 0) for layer in self.layers]
        # A whole side compares nothing, so it is always a period.
        return next(
            step
            for step in small + [side // step for step in reversed(small)]
            if all(np.array_equal(layer[step:], layer[:-step]) for layer in layers)
        )


def _pattern_of(model: Pairwise, lattice: Lattice) -> _Pattern:
    sites = _site_layers(model)
    coupling = np.asarray(model.coupling, np.float64)
    axes = range(len(lattice.shape)) if _varies(coupling) else ()
    return _Pattern(
        tuple(sites), tuple(_bond_layer(coupling[axis], lattice, axis) for axis in axes)
    )


def _site_layers(model: Pairwise) -> list[np.ndarray]:
    tables = np.asarray(model.site_tables())
    sites = [layer for layer in np.moveaxis(tables, -1, 0) if _varies(layer)]
    if model.evidence is not None:
        sites.append(evidence_labels(model).reshape(model.shape))
    return sites


def _bond_layer(coupling: np.ndarray, lattice: Lattice, axis: int) -> np.ndarray:
    if lattice.periodic[axis] and lattice.shape[axis] == 2:
        return coupling + np.flip(coupling, axis)  # Both bonds join the same two sites.
    return np.where(lattice.has_bond(axis), coupling, 0.0)


def _repeating_box(pattern: _Pattern, lattice: Lattice | UnitCellLattice) -> tuple[int, ...]:
    """Find the smallest box whose copies tile the pattern."""
    return tuple(
        side if not wraps else pattern.period(axis) if pattern.layers else 1
        for axis, (side, wraps) in enumerate(zip(lattice.cells, lattice.periodic, strict=True))
    )


def _uniform_orbits(lattice: Lattice) -> Orbits:
    """Group the sites by their distances from the open edges, in any order along alike axes."""
    depths = [
        np.broadcast_to(0, side) if wraps else np.minimum(np.arange(side), np.arange(side)[::-1])
        for side, wraps in zip(lattice.shape, lattice.periodic, strict=True)
    ]
    corner = tuple(int(depth.max()) + 1 for depth in depths)
    first = list(np.indices(corner, np.int32, sparse=True))
    for low, high in _alike_pairs(lattice, corner):  # In this order they make a sorting network.
        pair = first[low], first[high]
        first[low], first[high] = np.minimum(*pair), np.maximum(*pair)
    orbits = from_first_members(np.ravel_multi_index(first, corner).reshape(-1))
    return _unfolded(orbits, corner, depths)


def _unfolded(orbits: Orbits, part: tuple[int, ...], places: list[np.ndarray]) -> Orbits:
    """Extend the orbits of a corner, where coordinate x on an axis is like `places[axis][x]`."""
    variables = math.prod(map(len, places))
    if orbits.count == 1:
        return Orbits(np.zeros(variables, np.int32), np.array([variables], np.int32), 1)
    index, copies = orbits.index.reshape(part), np.ones((), np.int32)
    for axis, place in enumerate(places):
        index = index.take(place, axis)
        copies = np.multiply.outer(copies, np.bincount(place))
    size = np.bincount(orbits.index, copies.reshape(-1)).astype(np.int32)
    return Orbits(index.reshape(-1), size, orbits.count)


def _cell_generators(
    whole: _Pattern,
    lattice: Lattice,
    cell: tuple[int, ...],
    shape: tuple[int, ...],
    deadline: Deadline = NEVER,
) -> Iterator[np.ndarray]:
    """Yield the motions that keep the cell, as they move the sites of a box of this `shape`."""
    pattern, sites = whole.map(lambda layer: layer[tuple(map(slice, cell))]), _numbered_sites(shape)
    matcher = _ShiftMatcher(pattern, lattice.periodic)
    work = SORTING * sites.size
    deadline.spend(work)
    for shift in deadline.over(_translations(pattern, matcher.likely_shifts(pattern)), work):
        yield _rolled(sites, shift).reshape(-1)
    for operation in deadline.over(_point_operations(lattice, cell), work):
        transformed = pattern.transformed(operation)
        # One shift is enough, because any other differs from it by a translation.
        for shift in _positions(matcher.likely_shifts(transformed)):
            if transformed.shifted(shift).equals(pattern):
                yield _rolled(operation.of(sites), shift).reshape(-1)
                break


def _translations(pattern: _Pattern, likely: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Yield generators of the shifts that keep the pattern, such as a chessboard's diagonal."""
    reached = np.zeros_like(likely)
    reached.flat[0] = True
    for shift in _positions(likely):
        if not reached[shift] and pattern.shifted(shift).equals(pattern):
            yield shift
            step = shift
            while not reached[step]:
                reached |= _rolled(reached, step)
                step = tuple((2 * np.array(step) % reached.shape).tolist())


def _point_operations(lattice: Lattice, cell: tuple[int, ...]) -> Iterator[_PointOperation]:
    """Yield every product of reflections and axis swaps, or in many dimensions each alone."""
    axes = tuple(range(len(cell)))
    flippable = [axis for axis in axes if cell[axis] > 1]
    swaps = list(_alike_pairs(lattice, cell))

    def swapped(order: tuple[int, ...], low: int, high: int) -> tuple[int, ...]:
        return tuple(order[{low: high, high: low}.get(axis, axis)] for axis in axes)

    if len(lattice.bonded_axes) > _MOST_AXES_FOR_WHOLE_GROUP:
        yield from (_PointOperation((axis,), axes) for axis in flippable)
        yield from (_PointOperation((), swapped(axes, *pair)) for pair in swaps)
        return
    orders = {axes}
    for pair in swaps:
        orders |= {swapped(order, *pair) for order in orders}
    for order, count in itertools.product(sorted(orders), range(len(flippable) + 1)):
        if count or order != axes:
            yield from (
                _PointOperation(some, order) for some in itertools.combinations(flippable, count)
            )


def _alike_pairs(lattice: Lattice, part: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    """Yield the pairs of axes with the same side, boundary and length in `part`."""
    classes = defaultdict(list)
    for axis in lattice.bonded_axes:
        classes[lattice.shape[axis], lattice.periodic[axis], part[axis]].append(axis)
    for alike in classes.values():
        yield from itertools.combinations(alike, 2)


def _unit_cell_operations(lattice: UnitCellLattice) -> Iterator[_PointOperation]:
    """Yield the inversion, which also reverses a cell's sites, each reflection and each swap."""
    axes = tuple(range(len(lattice.cells) + 1))
    boundaries = list(zip(lattice.cells, lattice.periodic, strict=True))
    yield _PointOperation(axes, axes)
    yield from (
        _PointOperation((axis,), axes) for axis, side in enumerate(lattice.cells) if side > 1
    )
    for low, high in itertools.combinations(axes[:-1], 2):
        if boundaries[low] == boundaries[high]:
            yield _PointOperation(
                (), tuple({low: high, high: low}.get(axis, axis) for axis in axes)
            )


def _transformed_bond(bond: Bond, operation: _PointOperation, sites_per_cell: int) -> Bond:
    *axes, within = operation.axes
    offset = tuple(bond.offset[axis] * (-1 if axis in operation.flipped else 1) for axis in axes)
    site = range(sites_per_cell)[:: -1 if within in operation.flipped else 1]
    return Bond(offset, site[bond.start], site[bond.end])


class _ShiftMatcher:
    """Compares a target with all shifts of a pattern at once, by correlating their hashes."""

    def __init__(self, target: _Pattern, periodic: tuple[bool, ...]) -> None:
        self._periodic = tuple(axis for axis, wraps in enumerate(periodic) if wraps)
        self._open = tuple(axis for axis, wraps in enumerate(periodic) if not wraps)
        hashes = _site_hashes(target)
        self._checksum = hashes.sum()
        self._shifts_shape = tuple(np.where(periodic, hashes.shape, 1).tolist())
        if self._periodic:
            signal = _signal(hashes)
            self._power = np.square(signal).sum()
            self._spectrum = scipy.fft.rfftn(signal, axes=self._periodic)

    def likely_shifts(self, pattern: _Pattern) -> Bool[np.ndarray, "*shifts"]:
        """Mark the periodic shifts that match. Hashes can collide, so check each in full."""
        hashes = _site_hashes(pattern)
        same_contents = hashes.sum() == self._checksum
        if not (same_contents and self._periodic):
            return np.full(self._shifts_shape, same_contents)
        product = scipy.fft.rfftn(_signal(hashes), axes=self._periodic).conj() * self._spectrum
        sides = [self._shifts_shape[axis] for axis in self._periodic]
        overlap = scipy.fft.irfftn(product.sum(self._open, keepdims=True), sides, self._periodic)
        return 2 * (self._power - overlap) < _MISMATCH


def _site_hashes(pattern: _Pattern) -> np.ndarray:
    """Hash all the layers at each site to 64 bits."""
    hashes = np.ones(pattern.layers[0].shape, np.uint64)
    for layer in pattern.layers:
        hashes = hash_integers(hashes + bits_of(layer))
    return hashes


def _signal(hashes: np.ndarray) -> np.ndarray:
    return hashes / 2.0**64 - 0.5


def _rolled(array: np.ndarray, shift: tuple[int, ...]) -> np.ndarray:
    return np.roll(array, shift, tuple(range(array.ndim)))


def _varies(array: np.ndarray) -> bool:
    return bool(array.min() != array.max())


def _numbered_sites(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _positions(mask: np.ndarray) -> Iterator[tuple[int, ...]]:
    return (tuple(position.tolist()) for position in np.argwhere(mask))
