"""First-order formulas as trees."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from jaxmc.models.logic.vocabulary import atom_name

NOT, AND, OR, IMPLIES, IFF, EXIST, FORALL = "!", "^", "v", "=>", "<=>", "EXIST", "FORALL"


class Variable(NamedTuple):
    """`scope` is 0 for a free variable, and tells apart quantified ones of the same name."""

    name: str
    scope: int = 0

    def __str__(self) -> str:
        return self.name


Term: TypeAlias = Variable | str


@dataclasses.dataclass(frozen=True)
class Atom:
    """A predicate of some terms or, with no predicate, the equality of two."""

    predicate: str | None
    terms: tuple[Term, ...]

    def __str__(self) -> str:
        words = [str(term) for term in self.terms]
        return " = ".join(words) if self.predicate is None else atom_name(self.predicate, words)


@dataclasses.dataclass(frozen=True)
class Compound:
    """A connective and its parts, or a quantifier with its variable and one part."""

    operator: str
    parts: tuple["Formula", ...]
    variable: Variable | None = None

    def __str__(self) -> str:
        if self.variable is not None:
            return f"{self.operator} {self.variable} {self.parts[0]}"
        words = [f"({part})" if self._encloses(part) else str(part) for part in self.parts]
        return NOT + words[0] if self.operator == NOT else f" {self.operator} ".join(words)

    def _encloses(self, part: "Formula") -> bool:
        if isinstance(part, Atom):
            return self.operator == NOT and part.predicate is None
        tightest_first = (NOT, AND, OR, IMPLIES, IFF, EXIST, FORALL)
        return tightest_first.index(part.operator) >= tightest_first.index(self.operator)


Formula: TypeAlias = Atom | Compound


class Rule(NamedTuple):
    """A formula with its variables' domains. `weight` is None if it is hard, NaN if unwritten."""

    formula: Formula
    domains: Mapping[Variable, int]
    weight: float | None
    location: str


def negation(formula: Formula) -> Compound:
    return Compound(NOT, (formula,))


def atoms_in(formula: Formula) -> Iterator[Atom]:
    if isinstance(formula, Atom):
        yield formula
    else:
        for part in formula.parts:
            yield from atoms_in(part)


def free_variables(formula: Formula) -> list[Variable]:
    """In order of first appearance."""
    if isinstance(formula, Atom):
        found = [term for term in formula.terms if isinstance(term, Variable)]
    else:
        found = [variable for part in formula.parts for variable in free_variables(part)]
        found = [variable for variable in found if variable != formula.variable]
    return list(dict.fromkeys(found))


def map_atoms(formula: Formula, replace: Callable[[Atom], Formula]) -> Formula:
    """Replace each atom, from left to right."""
    if isinstance(formula, Atom):
        return replace(formula)
    parts = tuple(map_atoms(part, replace) for part in formula.parts)
    return dataclasses.replace(formula, parts=parts)
