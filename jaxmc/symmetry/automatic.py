"""`symmetry="auto"`: the largest group that can be found quickly for each kind of model."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Hashable

import jax
import numpy as np

from jaxmc.models import Crystal, Lattice, Model
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.deadline import Deadline
from jaxmc.symmetry.crystal import crystal_group
from jaxmc.symmetry.formulas import has_small_tables
from jaxmc.symmetry.group import Group, Move, trivial
from jaxmc.symmetry.lattice import lattice_generators, lattice_orbits
from jaxmc.symmetry.orbits import joined
from jaxmc.symmetry.renaming import renaming_group
from jaxmc.symmetry.search.automorphisms import automorphism_group, excess
from jaxmc.symmetry.stand_ins import (
    evidence_labels,
    with_generic_weights,
    with_stand_ins,
)

# A lattice's own motions are most of its group, so only a quick search for the rest is worthwhile.
_MOST_SEARCHED_SITES = 2**14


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
    if isinstance(known, Pairwise) and isinstance(known.structure, Crystal):
        return _crystal_group(known, known.structure, deadline)
    note = excess(known)
    return trivial(model.size, note) if note else _search(known, deadline)


def _crystal_group(model: Pairwise, crystal: Crystal, deadline: Deadline) -> Group:
    motions = crystal_group(model, crystal)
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
