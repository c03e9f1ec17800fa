"""Which groundings of a formula are worth visiting: a join over the closed predicates' facts."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np

from jaxmc.models.logic.formulas import (
    AND,
    NOT,
    OR,
    Atom,
    Formula,
    Variable,
    atoms_in,
    free_variables,
)
from jaxmc.models.logic.knowledge import Knowledge
from jaxmc.support.errors import IntractableError

MOST_JOINED_ROWS = 2**24
Columns: TypeAlias = dict[Variable, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Bindings:
    """Each of `rows` joined rows, with every choice of constants for the `loose` variables.

    In all the `skipped` groundings, the formula has the value `elsewhere`.
    """

    joined: Columns
    rows: int
    loose: dict[Variable, int]
    skipped: int
    elsewhere: bool

    @property
    def count(self) -> int:
        return self.rows * math.prod(self.loose.values())

    def chunks(self, size: int) -> Iterator[tuple[int, Columns]]:
        for start in range(0, self.count, size):
            flat = np.arange(start, min(start + size, self.count))
            row, *choices = np.unravel_index(flat, (self.rows, *self.loose.values()))
            joined = {variable: column[row] for variable, column in self.joined.items()}
            yield len(flat), joined | dict(zip(self.loose, choices, strict=True))


def bind(
    formula: Formula, sizes: Mapping[Variable, int], knowledge: Knowledge, location: str
) -> Bindings:
    """A *guard* is a closed atom that settles the formula when it is false, as most are."""
    free = free_variables(formula)
    guards = {
        atom: value
        for atom in atoms_in(formula)
        if atom.predicate in knowledge.closed
        and set(free_variables(atom)) <= set(free)
        and (value := _value_without(atom, formula, sizes)) is not None
    }
    tables = [_matches(atom, knowledge) for atom in guards]
    rows, joined = 1, Columns()
    while tables:
        tables.sort(key=functools.partial(_promise, set(joined)))
        rows, joined = _join((rows, joined), tables.pop(), sizes, location)
    loose = {variable: sizes[variable] for variable in free if variable not in joined}
    skipped = math.prod(sizes[each] for each in free) - rows * math.prod(loose.values())
    return Bindings(joined, rows, loose, skipped, all(guards.values()))


def _value_without(false: Atom, formula: Formula, sizes: Mapping[Variable, int]) -> bool | None:
    """The value, if one atom's falsehood settles it. The formula's negations are inward."""
    if isinstance(formula, Atom):
        return False if formula == false else None
    values = [_value_without(false, part, sizes) for part in formula.parts]
    if formula.operator == NOT:
        return None if values[0] is None else not values[0]
    if formula.variable is not None:
        return values[0] if sizes[formula.variable] else None
    decisive = {AND: False, OR: True}[formula.operator]
    return decisive if decisive in values else None if None in values else not decisive


def _matches(atom: Atom, knowledge: Knowledge) -> tuple[int, Columns]:
    """The values of the atom's variables at which it may be true."""
    predicate = knowledge.predicates[str(atom.predicate)]
    facts = knowledge.facts[predicate.name]
    keep, columns = np.ones(len(facts), bool), Columns()
    for term, domain, column in zip(atom.terms, predicate.domains, facts.T, strict=False):
        if isinstance(term, Variable):
            keep &= column == columns.setdefault(term, column)
        else:
            keep &= column == knowledge.vocabulary.number(domain, term)
    return int(keep.sum()), {variable: column[keep] for variable, column in columns.items()}


def _promise(bound: set[Variable], table: tuple[int, Columns]) -> tuple[bool, bool, int]:
    """Filters shrink the rows most, then joins. Among equals, a short table does."""
    rows, columns = table
    return bound.issuperset(columns), not bound.isdisjoint(columns), -rows


def _join(
    left: tuple[int, Columns],
    right: tuple[int, Columns],
    sizes: Mapping[Variable, int],
    location: str,
) -> tuple[int, Columns]:
    def keys(rows: int, columns: Columns) -> np.ndarray:
        flat = np.zeros(rows, np.int64)
        for variable in sorted(left[1].keys() & right[1].keys()):
            flat = flat * sizes[variable] + columns[variable]
        return flat

    wanted, offered = keys(*left), keys(*right)
    order = np.argsort(offered, kind="stable")
    first = np.searchsorted(offered[order], wanted, "left")
    counts = np.searchsorted(offered[order], wanted, "right") - first
    if (rows := int(counts.sum())) > MOST_JOINED_ROWS:
        raise IntractableError(
            f"{location}: the closed predicates of this formula match in {rows:,} ways, "
            f"and the limit is {MOST_JOINED_ROWS:,}"
        )
    partners = order[np.arange(rows) + np.repeat(first - (np.cumsum(counts) - counts), counts)]
    joined = {variable: np.repeat(column, counts) for variable, column in left[1].items()}
    return rows, {variable: column[partners] for variable, column in right[1].items()} | joined
