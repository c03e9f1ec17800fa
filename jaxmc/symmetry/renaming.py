"""Renaming automorphisms of a Markov logic network (Bui, Huynh and Riedel, 2013).

Formulas treat alike all the constants that they do not name, whatever the weights. So two such
constants are exchangeable if swapping them keeps the evidence, and no ground formula is looked at.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmc.models.logic.network import Grounding
from jaxmc.models.logic.vocabulary import Predicate
from jaxmc.symmetry.automorphisms import collapsed
from jaxmc.symmetry.hypergraph import Edges, Hypergraph
from jaxmc.symmetry.orbits import (
    Column,
    Group,
    Permutation,
    from_first_members,
    symmetric_group_generators,
)
from jaxmc.symmetry.rows import distinct_rows, grouped, row_numbers


def renaming_group(grounding: Grounding, evidence: np.ndarray) -> Group:
    """Find the renamings that keep `evidence`, which labels each variable, with -1 if free."""
    renamings = _Renamings(grounding, evidence)
    orbits = from_first_members(renamings.first_members())
    return Group(orbits, renamings.generators, "renamings of constants", exchangeable=renamings)


class _Renamings:
    """The constants of all domains are numbered in one sequence here."""

    def __init__(self, grounding: Grounding, evidence: np.ndarray) -> None:
        self._vocabulary = grounding.vocabulary
        sizes = [len(domain.constants) for domain in self._vocabulary.domains]
        self._starts = np.cumsum([0, *sizes])
        blocks = tuple(self._evidence_edges(grounding, evidence))
        self._classes = collapsed(Hypergraph(self._colours(grounding), blocks))[0]

    def first_members(self) -> np.ndarray:
        """Rename each atom's constants, in order of appearance, to the first of their class."""
        firsts = []
        for predicate in self._vocabulary.open_predicates:
            constants = self._constants(predicate, self._all_variables(predicate))
            owners, ranks = self._classes.index[constants], np.zeros_like(constants)
            for place in range(1, len(constants)):
                earlier = ranks[:place]
                fresh = np.where(owners[:place] == owners[place], earlier + 1, 0).max(axis=0)
                same = np.where(constants[:place] == constants[place], earlier, -1).max(axis=0)
                ranks[place] = np.where(same < 0, fresh, same)
            firsts.append(self._variables(predicate, self._classes.member(owners, ranks)))
        return np.concatenate(firsts)

    def generators(self) -> Iterator[Permutation]:
        predicates = self._vocabulary.open_predicates
        atoms = [(each, self._constants(each, self._all_variables(each))) for each in predicates]
        for owner in np.flatnonzero(self._classes.sizes > 1).tolist():
            for renaming in symmetric_group_generators(self._classes.members(owner)):
                names = renaming.dense(self._starts[-1])
                images = [self._variables(each, names[constants]) for each, constants in atoms]
                yield Permutation.of(np.concatenate(images))

    def column(self, variable: int) -> Column | None:
        predicate, constants = self._atom(variable)
        movable = np.unique(constants[self._classes.sizes[self._classes.index[constants]] > 1])
        if len(movable) != 1:
            return None if len(movable) else Column(-1 - variable, np.array([variable], np.int32))
        owner, others = self._classes.column(movable[0])
        renamed = np.where(constants == movable[0], others, constants)
        return Column(owner, self._variables(predicate, renamed))

    def orbit_size(self, members: Sequence[int]) -> int:
        constants = np.concatenate([self._atom(member)[1] for member in members])
        return self._classes.orbit_size(constants.reshape(-1).tolist())

    def _colours(self, grounding: Grounding) -> np.ndarray:
        """Colour the constants by domain, and give each that must stay a colour of its own."""
        domain = np.repeat(np.arange(len(self._starts) - 1), np.diff(self._starts))
        # The constants of a `!` argument are states, and those are never permuted.
        opened = self._vocabulary.open_predicates
        pinned = np.isin(domain, [each.domains[at] for each in opened for at in each.exclusive])
        for start, named in zip(self._starts[:-1], grounding.named, strict=True):
            pinned[start + named.array] = True
        return row_numbers(domain, np.where(pinned, 1 + np.arange(len(domain)), 0))

    def _evidence_edges(self, grounding: Grounding, evidence: np.ndarray) -> Iterator[Edges]:
        for predicate, facts in zip(self._vocabulary.predicates, grounding.facts, strict=True):
            rows = distinct_rows(facts.array.reshape(-1, len(predicate.domains) + 1))[0]
            yield from _edges(rows[:, :-1] + self._starts[list(predicate.domains)], rows[:, -1])
            variables = self._all_variables(predicate)
            observed = variables[evidence[variables] >= 0]
            if len(observed):
                yield from _edges(self._constants(predicate, observed).T, evidence[observed])

    def _all_variables(self, predicate: Predicate) -> np.ndarray:
        variables = self._vocabulary.variables_of(predicate)
        return np.arange(variables.start, variables.stop)

    def _atom(self, variable: int) -> tuple[Predicate, np.ndarray]:
        predicate = self._vocabulary.predicate_of(variable)
        return predicate, self._constants(predicate, np.array([variable]))

    def _constants(self, predicate: Predicate, variables: np.ndarray) -> np.ndarray:
        """Decode atoms to constants, with a row for each argument that has no `!`."""
        starts, sides, strides = self._layout(predicate)
        offsets = variables - self._vocabulary.variables_of(predicate).start
        return starts + offsets // strides % sides

    def _variables(self, predicate: Predicate, constants: np.ndarray) -> np.ndarray:
        starts, _, strides = self._layout(predicate)
        offsets = ((constants - starts) * strides).sum(axis=0)
        return (self._vocabulary.variables_of(predicate).start + offsets).astype(np.int32)

    def _layout(self, predicate: Predicate) -> np.ndarray:
        """Return each argument's first constant, number of constants and stride, as columns."""
        sides = self._vocabulary.sides(predicate, predicate.keys)
        strides = [math.prod(sides[place + 1 :]) for place in range(len(sides))]
        starts = [self._starts[predicate.domains[place]] for place in predicate.keys]
        return np.array([starts, sides, strides], np.int64)[..., None]


def _edges(constants: np.ndarray, values: np.ndarray) -> Iterator[Edges]:
    """Encode atoms as edges between distinct constants, one block for each way they repeat."""
    if constants.size:
        first_place = (constants[:, :, None] == constants[:, None, :]).argmax(axis=2)
        for pattern, rows in grouped(first_place):
            places = np.unique(pattern)
            ports = values[rows, None].astype(np.int64) * len(pattern) + places
            yield Edges(constants[rows][:, places], ports)
