"""From tuples of variables to their orbits."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmc.models import Model
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.support.errors import IntractableError, warn
from jaxmc.symmetry.closure import listed_orbit
from jaxmc.symmetry.counting import counted_orbit
from jaxmc.symmetry.finding import Symmetry, find_group
from jaxmc.symmetry.group import Group
from jaxmc.symmetry.tuple_orbit import ListedOrbit, TupleOrbit

MOST_LISTED_INDICES = 2**23
MOST_ASSIGNMENTS = 2**20


def tuple_orbits(
    model: Model, tuples: Iterable[Sequence[int]], symmetry: Symmetry = "auto"
) -> list[TupleOrbit]:
    """The orbit of each ordered tuple of flat variable indices, under the group of `find_orbits`.

    Raises:
        IntractableError: if a tuple has more than 2^20 assignments, or if its orbit cannot be
            counted and listing it would take more than 2^23 indices.

    >>> import jaxmc
    >>> (neighbours,) = tuple_orbits(jaxmc.ising(4), [(0, 1)])
    >>> neighbours.size, neighbours.shares([1, 1, 1, 0]).tolist()
    (8, [[0.0, 0.25], [0.25, 0.5]])
    """
    return tuple_orbits_until(NEVER, model, tuples, find_group(model, symmetry))


def tuple_orbits_until(
    deadline: Deadline, model: Model, tuples: Iterable[Sequence[int]], group: Group
) -> list[TupleOrbit]:
    """Find the orbits under `group`, and past the deadline those under the trivial group."""
    if not isinstance(tuples, Iterable):
        raise TypeError(f"tuples must be a list of tuples, got {type(tuples).__name__}")
    listed = [_checked(f"tuples[{number}]", each, model) for number, each in enumerate(tuples)]
    states = model.cardinalities
    orbits: list[TupleOrbit] = []
    try:
        for each in listed:
            counted = counted_orbit(each, group, states, deadline)
            orbits.append(counted or _listed(each, group, states, deadline))
    except OutOfTime:
        warn(
            f"time_limit left {len(listed) - len(orbits)} of the joint tables without averaging "
            "over symmetries, which adds no bias; raise time_limit for smaller errors"
        )
    for each in listed[len(orbits) :]:
        alone = np.array([each], np.int32)
        orbits.append(ListedOrbit(1, tuple(states[each].tolist()), len(states), alone))
    return orbits


def _checked(name: str, given: Sequence[int], model: Model) -> list[int]:
    members = checks.index_array(name, given, model.size)
    if members.ndim != 1 or not members.size:
        raise ValueError(
            f"{name} must be a tuple of one or more flat variable indices, got {given!r}; "
            "a single tuple goes in a list too"
        )
    assignments = math.prod(model.cardinalities[members].tolist())
    if assignments > MOST_ASSIGNMENTS:
        raise IntractableError(
            f"a tuple of these {len(members)} variables has 2^{math.log2(assignments):.1f} "
            "assignments, and the limit is 2^20; ask for fewer variables"
        )
    return members.tolist()


def _listed(
    members: list[int], group: Group, states: np.ndarray, deadline: Deadline
) -> ListedOrbit:
    most = MOST_LISTED_INDICES // len(members)
    at_least = int(group.orbits.sizes[group.orbits.index[members]].max())
    if group.exchangeable is not None:
        at_least = max(at_least, group.exchangeable.orbit_size(members))
    if at_least <= most:
        tuples = listed_orbit(np.array(members), group, most, deadline)
        at_least = len(tuples)
    if at_least > most:
        raise IntractableError(
            f"the orbit of the variables {tuple(members)} has at least {at_least:,} tuples, and "
            f"at most {most:,} of that length are listed; ask for fewer variables, or pass fewer "
            'generators or symmetry="none"'
        )
    return ListedOrbit(len(tuples), tuple(states[members].tolist()), len(states), tuples)
