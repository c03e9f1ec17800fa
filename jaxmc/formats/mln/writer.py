"""Writing Markov logic: a `.mln` program, with its evidence in a `.db` file beside it.

Reading the two back gives the same variables in the same order, and the same distribution.
"""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxmc.formats.mln.reader import Program
from jaxmc.formats.mln.syntax import Document
from jaxmc.formats.text import write_with_companion
from jaxmc.models import MarkovLogic, Model
from jaxmc.models.logic.network import UNKNOWN, Grounding, Source
from jaxmc.models.logic.vocabulary import Predicate, Vocabulary, atom_name
from jaxmc.support.errors import FormatError

_SIGNS = {0: "!", 1: "", UNKNOWN: "?"}
_Atom = tuple[Predicate, tuple[int, ...]]


def write_mln(model: Model, path: Path) -> None:
    """Write both files. The program keeps only its own constants, so it serves other data too."""
    if not isinstance(model, MarkovLogic):
        raise TypeError(
            f"model must be Markov logic to be saved as .mln, got {type(model).__name__}"
        )
    grounding, beside = model.structure, path.with_name(f"{path.name}.db")
    declared = _declared_counts(grounding)
    program = "".join([*_declarations(grounding, declared), "\n", *_formulas(model)])
    _require_readable(program)
    facts = _database_lines(model, declared)
    remark = f"// The evidence and the constants that came with it are in {beside.name!r}.\n\n"
    write_with_companion(path, [remark, program] if facts else [program], beside, facts or None)


def _declared_counts(grounding: Grounding) -> list[int]:
    """Count the constants to declare. Those that a `+` put in formulas must keep their order."""
    pairs = zip(grounding.own_constants, grounding.named, strict=True)
    return [max(own, int(named.array.max(initial=-1)) + 1) for own, named in pairs]


def _declarations(grounding: Grounding, declared: list[int]) -> Iterator[str]:
    domains = grounding.vocabulary.domains
    for domain, count in zip(domains, declared, strict=True):
        if count:
            yield f"{domain.name} = {{{_members(domain.constants[:count])}}}\n"
    for predicate in grounding.vocabulary.predicates:
        arguments = ", ".join(
            domains[domain].name + "!" * (place in predicate.exclusive)
            for place, domain in enumerate(predicate.domains)
        )
        star = "*" * (predicate.name in grounding.closed_world)
        yield f"{star}{predicate.name}({arguments})\n" if arguments else f"{star}{predicate.name}\n"


def _members(constants: tuple[str, ...]) -> str:
    if len(constants) > 3 and re.fullmatch(r"-?[0-9]{1,18}", constants[0]):
        first = int(constants[0])
        if constants == tuple(map(str, range(first, first + len(constants)))):
            return f"{constants[0]},...,{constants[-1]}"
    return ", ".join(constants)


def _formulas(model: MarkovLogic) -> Iterator[str]:
    weights = np.asarray(model.weights, np.float64).tolist()
    for weight, source in zip(weights, model.structure.soft, strict=True):
        if math.isinf(weight):
            raise ValueError(
                f"model must have finite weights to be saved, got {weight} {source.text}"
            )
        yield (
            f"{_enclosed(source)}\n" if math.isnan(weight) else f"{weight!r} {_enclosed(source)}\n"
        )
    for source in model.structure.hard:
        yield f"{_enclosed(source)}.\n"


def _enclosed(source: Source) -> str:
    """Bracket a formula whose leading `-` or `v` would continue the text before it."""
    return f"({source.text})" if re.match(r"-|v\s", source.text) else source.text


def _require_readable(program: str) -> None:
    """Read the program back, since expanding or splitting can leave a variable with no type."""
    try:
        Program(Document("the program", program))
    except FormatError as error:
        place = re.match(r"the program, line (\d+), column \d+: (.*)", str(error))
        if place is None:
            raise
        line = program.split("\n")[int(place[1]) - 1]
        raise ValueError(
            f"model cannot be saved as .mln, because `{line}` would not read back: {place[2]}"
        ) from None


def _database_lines(model: MarkovLogic, declared: Sequence[int]) -> list[str]:
    """Write every fact, after lines that introduce the undeclared constants in order."""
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
    """Yield an atom for each undeclared constant, with the first constant of any other domain."""
    usable = [each for each in vocabulary.predicates if all(vocabulary.sides(each))]
    usable.sort(key=lambda predicate: len(predicate.domains))
    for domain, count in enumerate(declared):
        for number in range(count, len(vocabulary.domains[domain].constants)):
            predicate = next(each for each in usable if domain in each.domains)
            yield predicate, tuple(number * (each == domain) for each in predicate.domains)


def _later_evidence(model: MarkovLogic) -> Iterator[tuple[_Atom, int]]:
    """Yield what `with_evidence` added to the evidence that the network was grounded with."""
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
