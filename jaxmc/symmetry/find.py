"""From a model and a choice of symmetry to orbits.

`symmetry="auto"`: the largest group that can be found quickly for each kind of model.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxmc.models import Lattice, Model, UnitCellLattice
from jaxmc.models.base import check_model
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.models.pairwise import Pairwise
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.support.errors import warn
from jaxmc.symmetry.automorphisms import automorphism_group, excess
from jaxmc.symmetry.lattice import lattice_generators, lattice_orbits, unit_cell_group
from jaxmc.symmetry.orbits import Group, Move, Orbits, generated_by, joined, trivial, unsearched
from jaxmc.symmetry.renaming import renaming_group
from jaxmc.symmetry.verify import (
    evidence_labels,
    has_small_tables,
    verified_generators,
    with_generic_weights,
    with_stand_ins,
)

Symmetry: TypeAlias = str | ArrayLike | Sequence[Any]
# A lattice's own motions are most of its group, so only a quick search for the rest is worthwhile.
_MOST_SEARCHED_SITES = 2**14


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


def automatic_group(model: Model, deadline: Deadline) -> Group:
    if isinstance(model, MarkovLogic):
        return _search(with_generic_weights(model), deadline)
    known = with_stand_ins(model)
    if known is None:
        return trivial(model.size, "the parameters are traced, so they cannot be compared")
    if isinstance(known, Pairwise) and isinstance(lattice := known.structure, Lattice):
        return Group(
            lattice_orbits(known, lattice, deadline),
            lambda: map(Move.of, lattice_generators(known, lattice)),
            "translations, reflections and rotations of the lattice",
        )
    if isinstance(known, Pairwise) and isinstance(known.structure, UnitCellLattice):
        return _unit_cell_group(known, known.structure, deadline)
    note = excess(known)
    return trivial(model.size, note) if note else _search(known, deadline)


def _unit_cell_group(model: Pairwise, lattice: UnitCellLattice, deadline: Deadline) -> Group:
    motions = unit_cell_group(model, lattice)
    if motions.orbits.count == 1:
        return motions
    if model.size > _MOST_SEARCHED_SITES or excess(model):
        return dataclasses.replace(motions, note="the lattice is too large to search for more")
    return _together(motions, _search(model, deadline, motions.orbits.count))


@dataclasses.dataclass(frozen=True)
class _Question:
    """A model with nothing traced, which compares by its structure, parameters and evidence."""

    identity: Hashable
    model: Model = dataclasses.field(compare=False)
    evidence: np.ndarray = dataclasses.field(compare=False)

    @classmethod
    def about(cls, model: Model) -> "_Question":
        evidence, bare = evidence_labels(model), dataclasses.replace(model, evidence=None)
        leaves, structure = jax.tree.flatten(bare)
        contents = tuple(
            (array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest())
            for array in map(np.asarray, [*leaves, evidence])
        )
        return cls((structure, contents), bare, evidence)


@functools.lru_cache(maxsize=4)
def _searched(question: _Question, known_orbits: int | None) -> list[Group]:
    """Give the place for this question's group, which is empty until a search has finished."""
    return []


def _search(model: Model, deadline: Deadline, known_orbits: int | None = None) -> Group:
    question = _Question.about(model)
    if finished := _searched(question, known_orbits):
        return finished[0]
    model, evidence = question.model, question.evidence
    if isinstance(model, MarkovLogic):
        group = _logical_group(model, evidence, deadline)
    else:
        group = automorphism_group(model, evidence, known_orbits or model.size, deadline)
    for shared in jax.tree.leaves(group.orbits):
        shared.setflags(write=False)
    if not group.is_cut_short:
        finished.append(group)
    return group


def _logical_group(model: MarkovLogic, evidence: np.ndarray, deadline: Deadline) -> Group:
    deadline.spend(model.size)
    renamings = renaming_group(model.structure, evidence)
    if not has_small_tables(model):
        return dataclasses.replace(renamings, note="the grounding is too large to search for more")
    return _together(
        renamings, automorphism_group(model, evidence, renamings.orbits.count, deadline)
    )


def _together(known: Group, found: Group) -> Group:
    orbits = joined(known.orbits, found.orbits)
    if orbits.count == known.orbits.count:
        return dataclasses.replace(known, note=found.note, is_cut_short=found.is_cut_short)
    return Group(
        orbits,
        lambda: itertools.chain(known.moves(), found.moves()),
        f"{known.source}, and {found.source}",
        found.note,
        known.exchangeable,
        found.is_cut_short,
    )
