"""Many groundings of one formula at once, as an array of clauses.

A part that the evidence decides is a Boolean for each grounding. Any other is an array of literals,
(groundings, clauses, width), of the shape that `ground_shape` predicts.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmc.models.logic.bindings import Columns
from jaxmc.models.logic.clauses import FALSE, TRUE
from jaxmc.models.logic.formulas import AND, FORALL, NOT, Atom, Compound, Formula, Term, Variable
from jaxmc.models.logic.knowledge import Knowledge


class Instantiator(NamedTuple):
    knowledge: Knowledge
    domains: dict[Variable, int]

    def clauses(self, formula: Formula, rows: int, columns: Columns) -> np.ndarray:
        """For a formula whose negations are inward."""
        ground = self._ground(formula, rows, columns)
        return ground.astype(np.int32)[:, None, None] if ground.dtype == bool else ground

    def _ground(self, formula: Formula, rows: int, columns: Columns) -> np.ndarray:
        if isinstance(formula, Atom):
            values = np.broadcast_to(self._atom(formula, columns), rows)
            return values if values.dtype == bool else values[:, None, None]
        if formula.variable is not None:
            return self._quantified(formula, formula.variable, rows, columns)
        parts = [self._ground(part, rows, columns) for part in formula.parts]
        if formula.operator == NOT:
            return parts[0] ^ True
        decided = np.array([part for part in parts if part.dtype == bool], bool).reshape(-1, rows)
        parts = [part for part in parts if part.dtype != bool]
        holds = _reduce(decided, formula.operator, axis=0)
        if not parts:
            return holds
        if formula.operator == AND:
            return np.where(holds[:, None, None], _all_of(parts), FALSE)
        return np.where(holds[:, None, None], TRUE, _any_of(parts))

    def _atom(self, atom: Atom, columns: Columns) -> np.ndarray:
        def number(term: Term, domain: int) -> np.ndarray:
            if isinstance(term, Variable):
                return columns[term]
            return np.asarray(self.knowledge.vocabulary.number(domain, term))

        if atom.predicate is not None:
            predicate = self.knowledge.predicates[atom.predicate]
            return self.knowledge.look_up(predicate, [*map(number, atom.terms, predicate.domains)])
        left, right = atom.terms
        domains = [self.domains[term] for term in atom.terms if isinstance(term, Variable)]
        if not domains:
            return np.asarray(left == right)
        return number(left, domains[0]) == number(right, domains[0])

    def _quantified(
        self, formula: Compound, variable: Variable, rows: int, columns: Columns
    ) -> np.ndarray:
        size = len(self.knowledge.vocabulary.domains[self.domains[variable]].constants)
        universal = formula.operator == FORALL
        if not size:
            return np.full(rows, universal)
        inner = {outer: np.repeat(column, size) for outer, column in columns.items()}
        inner[variable] = np.tile(np.arange(size), rows)
        body = self._ground(formula.parts[0], rows * size, inner)
        body = body.reshape(rows, size, *body.shape[1:])
        if body.dtype == bool:
            return _reduce(body, formula.operator, axis=1)
        if universal:
            return body.reshape(rows, -1, body.shape[-1])
        return body.reshape(rows, 1, -1) if body.shape[2] == 1 else _any_of([*body.swapaxes(0, 1)])


def _reduce(truths: np.ndarray, operator: str, axis: int) -> np.ndarray:
    return (np.logical_and if operator in (AND, FORALL) else np.logical_or).reduce(truths, axis)


def _all_of(parts: list[np.ndarray]) -> np.ndarray:
    width = max(part.shape[2] for part in parts)
    padded = [np.pad(part, [(0, 0), (0, 0), (0, width - part.shape[2])]) for part in parts]
    return np.concatenate(padded, axis=1)


def _any_of(parts: list[np.ndarray]) -> np.ndarray:
    def distribute(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        pairs = np.repeat(left, right.shape[1], axis=1), np.tile(right, (1, left.shape[1], 1))
        return np.concatenate(pairs, axis=2)

    return functools.reduce(distribute, parts)
