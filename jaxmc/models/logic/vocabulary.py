"""Domains and predicates, and the numbering of ground atoms that follows from them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Domain(NamedTuple):
    name: str
    constants: tuple[str, ...]


class Predicate(NamedTuple):
    """`domains` number each argument's domain, and `exclusive` lists the arguments with a `!`.

    A predicate that is `decided` has no unknown atom, and so no variables.
    """

    name: str
    domains: tuple[int, ...]
    exclusive: tuple[int, ...] = ()
    decided: bool = False

    @property
    def keys(self) -> tuple[int, ...]:
        """Return the arguments that pick a variable. The exclusive ones pick its state."""
        return tuple(place for place in range(len(self.domains)) if place not in self.exclusive)


class Atoms(NamedTuple):
    """Each atom is true when its variable is in its state."""

    names: list[str]
    variables: np.ndarray
    states: np.ndarray


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """Variables go predicate by predicate, in row-major order of their arguments.

    A plain atom is a variable whose state 1 is true. With `!` arguments, the atoms that differ only
    there are the states of one variable.
    """

    domains: tuple[Domain, ...]
    predicates: tuple[Predicate, ...]

    @property
    def open_predicates(self) -> list[Predicate]:
        return [predicate for predicate in self.predicates if not predicate.decided]

    def sides(self, predicate: Predicate, places: Sequence[int] | None = None) -> tuple[int, ...]:
        """Count the constants that each of these arguments can take."""
        places = range(len(predicate.domains)) if places is None else places
        return tuple(len(self.domains[predicate.domains[place]].constants) for place in places)

    def variables_of(self, predicate: Predicate) -> range:
        return self._ranges[predicate.name]

    def states_of(self, predicate: Predicate) -> int:
        return math.prod(self.sides(predicate, predicate.exclusive)) if predicate.exclusive else 2

    @functools.cached_property
    def cardinalities(self) -> np.ndarray:
        states = [self.states_of(predicate) for predicate in self.open_predicates]
        counts = [len(self.variables_of(predicate)) for predicate in self.open_predicates]
        sizes = np.repeat(np.array(states, np.int32), counts)
        sizes.setflags(write=False)
        return sizes

    def locate(self, predicate: Predicate, arguments: Sequence[Any]) -> tuple[Any, Any]:
        """Find the variable and state of atoms, from each argument's constants by number."""
        variables = self.variables_of(predicate).start + self.ravel(
            predicate, arguments, predicate.keys
        )
        if not predicate.exclusive:
            return variables, np.int64(1)
        return variables, self.ravel(predicate, arguments, predicate.exclusive)

    def ravel(self, predicate: Predicate, arguments: Sequence[Any], places: Sequence[int]) -> Any:
        """Compute the row-major number of the constants at these places."""
        flat = np.int64(0)
        for place, side in zip(places, self.sides(predicate, places), strict=True):
            flat = flat * side + arguments[place]
        return flat

    def number(self, domain: int, constant: str) -> int:
        return self._numbers[domain][constant]

    def arguments(self, predicate: Predicate) -> np.ndarray:
        """List the constants' numbers as (arguments, atoms), with the atoms in row-major order."""
        sides = self.sides(predicate)
        return np.indices(sides, np.int32).reshape(len(sides), math.prod(sides))

    def atoms(self, predicate: Predicate) -> Atoms:
        names = list(self._names(predicate))
        located = self.locate(predicate, list(self.arguments(predicate)))
        return Atoms(names, *(np.broadcast_to(part, len(names)) for part in located))

    def find(self, atom: str) -> tuple[int, int]:
        """Find the variable and state of an atom such as "Friends(Anna, Bob)"."""
        name, _, rest = atom.strip().partition("(")
        predicate = self.predicate(name.strip())
        constants = _split_arguments(rest.removesuffix(")"))
        if len(constants) != len(predicate.domains):
            raise ValueError(f"{atom!r} must have {len(predicate.domains)} arguments")
        numbers = []
        for constant, domain in zip(constants, predicate.domains, strict=True):
            if constant not in self._numbers[domain]:
                raise ValueError(f"{atom!r}: {constant} is not in {self.domains[domain].name}")
            numbers.append(self._numbers[domain][constant])
        variable, state = self.locate(predicate, numbers)
        return int(variable), int(state)

    def predicate(self, name: str) -> Predicate:
        """Find the open predicate of this name."""
        found = next((each for each in self.predicates if each.name == name), None)
        if found is None or found.decided:
            names = ", ".join(each.name for each in self.open_predicates)
            reason = "is not declared" if found is None else "is closed, so it has no variables"
            raise ValueError(f"the predicate {name!r} {reason}; expected one of {names}")
        return found

    def predicate_of(self, variable: int) -> Predicate:
        return next(each for each in self.predicates if int(variable) in self.variables_of(each))

    def variable_name(self, variable: int) -> str:
        """Name a variable by its atom, with a `!` in place of each exclusive argument."""
        predicate = self.predicate_of(variable)
        return self.key_name(predicate, variable - self.variables_of(predicate).start)

    def key_name(self, predicate: Predicate, key: int) -> str:
        """Name a variable from the row-major number of its arguments that are not exclusive."""
        numbers = np.unravel_index(key, self.sides(predicate, predicate.keys))
        words = ["!"] * len(predicate.domains)
        for place, number in zip(predicate.keys, numbers, strict=True):
            words[place] = self.domains[predicate.domains[place]].constants[number]
        return atom_name(predicate.name, words)

    def _names(self, predicate: Predicate) -> Iterator[str]:
        constants = (self.domains[domain].constants for domain in predicate.domains)
        return (atom_name(predicate.name, words) for words in itertools.product(*constants))

    @functools.cached_property
    def _ranges(self) -> dict[str, range]:
        ranges, first = {}, 0
        for predicate in self.predicates:
            count = 0 if predicate.decided else math.prod(self.sides(predicate, predicate.keys))
            ranges[predicate.name] = range(first, first + count)
            first += count
        return ranges

    @functools.cached_property
    def _numbers(self) -> list[dict[str, int]]:
        return [{name: i for i, name in enumerate(domain.constants)} for domain in self.domains]


def atom_name(predicate: str, constants: Sequence[str]) -> str:
    """Write an atom, as in "Friends(Anna,Bob)"."""
    return f"{predicate}({','.join(constants)})" if constants else predicate


def _split_arguments(text: str) -> list[str]:
    """Split at the commas outside quoted strings."""
    words, quoted = [""], False
    for character in text:
        quoted ^= character == '"'
        if character == "," and not quoted:
            words.append("")
        else:
            words[-1] += character
    return [word.strip() for word in words] if text.strip() else []
