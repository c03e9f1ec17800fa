"""From a model and a choice of symmetry to orbits."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike

from jaxmc.models import Model
from jaxmc.models.base import check_model
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.support.errors import warn
from jaxmc.symmetry.automatic import automatic_group
from jaxmc.symmetry.generators import verified_generators
from jaxmc.symmetry.group import Group, Move, trivial, unsearched
from jaxmc.symmetry.orbits import Orbits, generated_by

Symmetry: TypeAlias = str | ArrayLike | Sequence[Any]


def find_orbits(model: Model, symmetry: Symmetry = "auto") -> Orbits:
    """Group the variables that symmetries of the model and its evidence exchange.

    Args:
        model: any model. Of traced parameters, only what holds for all their values is used.
        symmetry: "none"; or "auto", for a lattice's rigid motions, a Markov logic network's
            renamings of constants, and the automorphisms of any other graph or factor graph; or a
            list of permutations, each flat or of the model's shape. A permutation p sends
            variable i to p[i] and leaves the states as they are.

    Raises:
        ValueError: if a permutation is not a symmetry, naming what it fails to keep.
        TypeError: if traced parameters leave that undecided.

    >>> import jaxmc
    >>> find_orbits(jaxmc.ising((3, 3), periodic=False)).index.tolist()
    [0, 1, 0, 1, 2, 1, 0, 1, 0]
    >>> find_orbits(jaxmc.ising_graph([[0, 1], [1, 2]]), [[2, 1, 0]]).sizes.tolist()
    [2, 1]
    """
    return find_group(model, symmetry).orbits


def find_generators(model: Model, symmetry: Symmetry = "auto") -> Iterator[np.ndarray]:
    """Flat permutations that generate the group of `find_orbits`, made one at a time.

    >>> import jaxmc
    >>> [each.tolist() for each in find_generators(jaxmc.ising(3, periodic=False))]
    [[2, 1, 0]]
    """
    moves = find_group(model, symmetry).moves()
    return (move.dense(model.size) for move in moves)


def describe_symmetry(model: Model, symmetry: Symmetry = "auto") -> str:
    """One line on what the orbits come from, and on whatever cut the search short.

    >>> import jaxmc
    >>> describe_symmetry(jaxmc.ising_graph([[0, 1], [1, 2]]))
    'automorphisms of the coloured graph'
    """
    group = find_group(model, symmetry)
    source = group.source if group.orbits.count < model.size else "no symmetry"
    return f"{source}; {group.note}" if group.note else source


def find_group(model: Model, symmetry: Symmetry, deadline: Deadline = NEVER) -> Group:
    """Find the group, or warn and give the subgroup that is proved by the deadline."""
    check_model(model)
    if not isinstance(symmetry, str):
        group = _given_group(model, symmetry, deadline)
    elif checks.choice("symmetry", symmetry, ("auto", "none")) == "none":
        group = trivial(model.size)
    else:
        try:
            group = automatic_group(model, deadline)
        except OutOfTime:
            group = unsearched(model.size)
    if group.is_cut_short:
        warn(
            "time_limit cut the search for symmetries short, so only those verified by then are "
            'used, which adds no bias; raise time_limit, or pass symmetry="none" to skip the search'
        )
    return group


def _given_group(model: Model, symmetry: Symmetry, deadline: Deadline) -> Group:
    moves: list[Move] = []
    is_cut_short = True

    def verified() -> Iterator[np.ndarray]:
        nonlocal is_cut_short
        with contextlib.suppress(OutOfTime):
            for permutation in verified_generators(model, symmetry, deadline):
                moves.append(Move.of(permutation))
                yield permutation
            is_cut_short = False

    orbits = generated_by(verified(), model.size)
    return Group(orbits, lambda: moves, "the given permutations", is_cut_short=is_cut_short)
