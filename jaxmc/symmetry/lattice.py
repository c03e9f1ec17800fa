"""A lattice's own symmetries: translations, reflections, axis swaps and their products."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxmc.models import Crystal, Lattice
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.symmetry.matching import Matcher
from jaxmc.symmetry.orbits import Orbits, from_first_members, generated_by
from jaxmc.symmetry.pattern import Pattern, Turn, pattern_of, rolled
from jaxmc.symmetry.rows import SORTING

# Three axes have 48 turns and four have 384.
_MOST_AXES_FOR_EVERY_TURN = 3
# The pace of matching one turn, which cannot be cut short.
_SITES_PER_SECOND = 2**21


def lattice_orbits(model: Pairwise, lattice: Lattice, deadline: Deadline) -> Orbits:
    pattern = pattern_of(model, lattice)
    if not pattern.layers:
        return _uniform_orbits(lattice)
    cell = repeating_box(pattern, lattice)
    if math.prod(cell) > _SITES_PER_SECOND * deadline.with_grace().left():
        raise OutOfTime
    orbits = generated_by(_cell_generators(pattern, lattice, cell, cell, deadline), math.prod(cell))
    places = [np.arange(side) % period for side, period in zip(lattice.shape, cell, strict=True)]
    return unfolded(orbits, cell, places)


def lattice_generators(model: Pairwise, lattice: Lattice) -> Iterator[np.ndarray]:
    """Flat permutations that generate the group behind `lattice_orbits`."""
    pattern, sites = pattern_of(model, lattice), numbered_sites(lattice.shape)
    cell = repeating_box(pattern, lattice)
    for axis in lattice.bonded_axes:
        if cell[axis] < lattice.shape[axis]:
            yield np.roll(sites, cell[axis], axis).reshape(-1)
        if cell[axis] == 1 or not pattern.layers:
            yield np.flip(sites, axis).reshape(-1)
    if pattern.layers:
        yield from _cell_generators(pattern, lattice, cell, lattice.shape)
    else:
        yield from (sites.swapaxes(*pair).reshape(-1) for pair in _alike_pairs(lattice, cell))


def repeating_box(pattern: Pattern, lattice: Lattice | Crystal) -> tuple[int, ...]:
    """The smallest box whose copies tile the pattern."""
    return tuple(
        side if not wraps else pattern.period(axis) if pattern.layers else 1
        for axis, (side, wraps) in enumerate(zip(lattice.cells, lattice.periodic, strict=True))
    )


def numbered_sites(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _uniform_orbits(lattice: Lattice) -> Orbits:
    """Only a site's distances from the open edges matter, and along alike axes not their order."""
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
    return unfolded(orbits, corner, depths)


def unfolded(orbits: Orbits, part: tuple[int, ...], places: list[np.ndarray]) -> Orbits:
    """From a corner of the lattice, where coordinate x on an axis is like `places[axis][x]`."""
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
    whole: Pattern,
    lattice: Lattice,
    cell: tuple[int, ...],
    shape: tuple[int, ...],
    deadline: Deadline = NEVER,
) -> Iterator[np.ndarray]:
    """The motions that keep the cell, as they move the sites of a box of this `shape`."""
    pattern, sites = whole.map(lambda layer: layer[tuple(map(slice, cell))]), numbered_sites(shape)
    matcher = Matcher(pattern, lattice.periodic)
    work = SORTING * sites.size
    deadline.spend(work)
    for shift in deadline.over(_translations(pattern, matcher.likely_shifts(pattern)), work):
        yield rolled(sites, shift).reshape(-1)
    for turn in deadline.over(_turns(lattice, cell), work):
        turned = pattern.turned(turn)
        # One shift is enough, because any other differs from it by a translation.
        for shift in _positions(matcher.likely_shifts(turned)):
            if turned.shifted(shift).equals(pattern):
                yield rolled(turn.of(sites), shift).reshape(-1)
                break


def _translations(pattern: Pattern, likely: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Generators of the shifts that keep the pattern, such as a chessboard's diagonal step."""
    reached = np.zeros_like(likely)
    reached.flat[0] = True
    for shift in _positions(likely):
        if not reached[shift] and pattern.shifted(shift).equals(pattern):
            yield shift
            step = shift
            while not reached[step]:
                reached |= rolled(reached, step)
                step = tuple((2 * np.array(step) % reached.shape).tolist())


def _turns(lattice: Lattice, cell: tuple[int, ...]) -> Iterator[Turn]:
    """Every product of reflections and axis swaps; in many dimensions, only each by itself."""
    axes = tuple(range(len(cell)))
    flippable = [axis for axis in axes if cell[axis] > 1]
    swaps = list(_alike_pairs(lattice, cell))

    def swapped(order: tuple[int, ...], low: int, high: int) -> tuple[int, ...]:
        return tuple(order[{low: high, high: low}.get(axis, axis)] for axis in axes)

    if len(lattice.bonded_axes) > _MOST_AXES_FOR_EVERY_TURN:
        yield from (Turn((axis,), axes) for axis in flippable)
        yield from (Turn((), swapped(axes, *pair)) for pair in swaps)
        return
    orders = {axes}
    for pair in swaps:
        orders |= {swapped(order, *pair) for order in orders}
    for order, count in itertools.product(sorted(orders), range(len(flippable) + 1)):
        if count or order != axes:
            yield from (Turn(some, order) for some in itertools.combinations(flippable, count))


def _alike_pairs(lattice: Lattice, part: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    """The pairs of axes with the same side and boundary, and the same length in `part`."""
    classes = defaultdict(list)
    for axis in lattice.bonded_axes:
        classes[lattice.shape[axis], lattice.periodic[axis], part[axis]].append(axis)
    for alike in classes.values():
        yield from itertools.combinations(alike, 2)


def _positions(mask: np.ndarray) -> Iterator[tuple[int, ...]]:
    return (tuple(position.tolist()) for position in np.argwhere(mask))
