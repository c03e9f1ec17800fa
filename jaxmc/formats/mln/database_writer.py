"""A network's evidence as the lines of a `.db` file."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxmc.models import MarkovLogic
from jaxmc.models.logic.network import UNKNOWN
from jaxmc.models.logic.vocabulary import Predicate, Vocabulary, atom_name

_SIGNS = {0: "!", 1: "", UNKNOWN: "?"}
_Atom = tuple[Predicate, tuple[int, ...]]


def database_lines(model: MarkovLogic, declared: Sequence[int]) -> list[str]:
    """Every fact, after lines that bring in the constants past the `declared` ones in order."""
    grounding, vocabulary = model.structure, model.structure.vocabulary
    values: dict[_Atom, int] = {
        (predicate, tuple(numbers)): value
        for predicate, rows in zip(vocabulary.predicates, grounding.facts, strict=True)
        for *numbers, value in rows.array.tolist()
    }

    def line(atom: _Atom) -> str:
        value = values.get(atom, 0 if atom[0].name in grounding.closed_world else UNKNOWN)
        return f"{_SIGNS[value]}{_name(atom, vocabulary)}\n"

    for atom, value in _later_evidence(model):
        if values.get(atom, UNKNOWN) not in (UNKNOWN, value):
            raise ValueError(
                f"model cannot be saved with contradictory evidence on {_name(atom, vocabulary)}"
            )
        values[atom] = value
    return list(map(line, dict.fromkeys([*_introductions(vocabulary, declared), *values])))


def _introductions(vocabulary: Vocabulary, declared: Sequence[int]) -> Iterator[_Atom]:
    """An atom for each undeclared constant, with the first constant of any other domain."""
    usable = [each for each in vocabulary.predicates if all(vocabulary.sides(each))]
    usable.sort(key=lambda predicate: len(predicate.domains))
    for domain, count in enumerate(declared):
        for number in range(count, len(vocabulary.domains[domain].constants)):
            predicate = next(each for each in usable if domain in each.domains)
            yield predicate, tuple(number * (each == domain) for each in predicate.domains)


def _later_evidence(model: MarkovLogic) -> Iterator[tuple[_Atom, int]]:
    """What `with_evidence` added to the evidence that the network was grounded with."""
    vocabulary = model.structure.vocabulary
    later = ~np.isin(model.observed, model.structure.fixed.array[:, 0])
    states = np.asarray(model.observed_states)[later]
    for variable, state in zip(model.observed[later].tolist(), states.tolist(), strict=True):
        predicate = vocabulary.predicate_of(variable)
        key = variable - vocabulary.variables_of(predicate).start
        numbers = np.zeros(len(predicate.domains), int)
        for places, flat in (predicate.keys, key), (predicate.exclusive, state):
            if places:
                numbers[list(places)] = np.unravel_index(flat, vocabulary.sides(predicate, places))
        yield (predicate, tuple(numbers.tolist())), 1 if predicate.exclusive else state


def _name(atom: _Atom, vocabulary: Vocabulary) -> str:
    predicate, numbers = atom
    pairs = zip(predicate.domains, numbers, strict=True)
    return atom_name(predicate.name, [vocabulary.domains[d].constants[n] for d, n in pairs])
