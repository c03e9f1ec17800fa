"""Grounding: from first-order formulas and evidence to the ground network.

`Knowledge` records what the evidence says of each ground atom. For each formula, `bind` joins the
facts of its closed predicates to find the groundings that are worth visiting, and `Instantiator`
writes those as arrays of clauses. `ground` counts the groundings that the evidence decides and
keeps the rest.
"""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxmc.models.logic.clauses import (
    FALSE,
    HARD,
    TRUE,
    Indicators,
    Piece,
    by_size,
    pack,
    require_satisfiable,
    separate_clauses,
    simplify,
)
from jaxmc.models.logic.formulas import (
    AND,
    FORALL,
    NOT,
    OR,
    Atom,
    Compound,
    Formula,
    Rule,
    Term,
    Variable,
    atoms_in,
    free_variables,
    ground_shape,
    negations_inward,
    require_few_atoms,
    require_few_literals,
)
from jaxmc.models.logic.network import Grounding, MarkovLogic, Source
from jaxmc.models.logic.vocabulary import Predicate, Vocabulary
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import StaticArray

Columns: TypeAlias = dict[Variable, np.ndarray]


# What the evidence says


class Knowledge:
    """The evidence as lookup tables. `facts` are as in `Grounding`, in row-major order."""

    def __init__(
        self, vocabulary: Vocabulary, facts: Sequence[np.ndarray], closed: Collection[str]
    ) -> None:
        self.vocabulary, self.closed = vocabulary, closed
        self.predicates = {each.name: each for each in vocabulary.predicates}
        self.facts = dict(zip(self.predicates, facts, strict=True))
        self.indicators = Indicators(vocabulary.cardinalities)
        self.possible = np.arange(len(self.indicators.variable)) > 0
        self._true_atoms = {}
        for predicate in vocabulary.predicates:
            if predicate.exclusive:
                self._require_a_value(predicate)
            if predicate.decided:
                arguments = list(self.facts[predicate.name].T[:-1])
                flat = np.resize(self._flat(predicate, arguments), len(self.facts[predicate.name]))
                self._true_atoms[predicate.name] = np.append(flat, np.iinfo(np.int64).max)
            else:
                self._rule_out(predicate)
        self._certain = self.indicators.certain(self.possible)
        literals = 2 * np.arange(len(self.possible), dtype=np.int32)
        self._literals = np.where(self._certain, TRUE, np.where(self.possible, literals, FALSE))

    def is_decided(self, atom: Atom) -> bool:
        return atom.predicate is None or self.predicates[atom.predicate].decided

    def look_up(self, predicate: Predicate, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """Look up the truth of each atom of a decided predicate, and otherwise its literal."""
        if predicate.decided:
            flat, true = self._flat(predicate, arguments), self._true_atoms[predicate.name]
            return true[np.searchsorted(true, flat)] == flat
        variables, states = self.vocabulary.locate(predicate, arguments)
        return self._literals[self.indicators.first[variables] + states]

    def fixed(self) -> np.ndarray:
        """List the variables that have only one state left, each with that state."""
        return np.c_[self.indicators.variable[self._certain], self.indicators.state[self._certain]]

    def exclusions(self) -> np.ndarray:
        """List literals that keep the other variables out of the states that are ruled out."""
        ruled_out = np.flatnonzero(~self.possible)[1:]
        loose = ~np.isin(self.indicators.variable[ruled_out], self.fixed()[:, 0])
        return (2 * ruled_out[loose] + 1).astype(np.int32)

    def _flat(self, predicate: Predicate, arguments: Sequence[np.ndarray]) -> np.ndarray:
        return self.vocabulary.ravel(predicate, arguments, range(len(arguments)))

    def _rule_out(self, predicate: Predicate) -> None:
        facts, own = self.facts[predicate.name], self.vocabulary.variables_of(predicate)
        if not own:
            return
        start, states = self.indicators.first[own.start], self.vocabulary.states_of(predicate)
        possible = self.possible[start : start + len(own) * states].reshape(len(own), states)
        located = self.vocabulary.locate(predicate, list(facts.T[:-1]))
        variable, state = (np.broadcast_to(part, len(facts)) for part in located)
        variable, value = variable - own.start, facts[:, -1]
        if predicate.name in self.closed:
            possible[:, 0 if predicate.exclusive else 1 :] = False
        possible[variable, state] = value != 0
        possible[variable[value == 1]] = False
        possible[variable[value == 1], state[value == 1]] = True

    def _require_a_value(self, predicate: Predicate) -> None:
        """Raise unless each variable of a predicate with a `!` has a state left."""
        facts, closed = self.facts[predicate.name], predicate.name in self.closed
        sides = self.vocabulary.sides(predicate, predicate.keys)
        keys = self.vocabulary.ravel(predicate, list(facts.T), predicate.keys)
        keys = np.broadcast_to(keys, len(facts))
        states = self.vocabulary.states_of(predicate)
        if closed or not states:
            empty = np.setdiff1d(np.arange(min(math.prod(sides), len(keys) + 1)), keys)
        else:
            denied, denials = np.unique(keys[facts[:, -1] == 0], return_counts=True)
            empty = denied[denials == states]
        if len(empty):
            cause = "the closed world" if closed else "the evidence"
            raise ValueError(
                f"contradictory evidence: {self.vocabulary.key_name(predicate, empty[0])} needs "
                f"exactly one value, but {cause if states else 'an empty domain'} leaves it none"
            )


# Which groundings to visit

MOST_JOINED_ROWS = 2**24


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
    """Find the groundings in which every guard may be true.

    A *guard* is a closed atom that settles the formula when it is false, as most closed atoms are.
    """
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
        tables.sort(key=functools.partial(_join_priority, set(joined)))
        rows, joined = _join((rows, joined), tables.pop(), sizes, location)
    loose = {variable: sizes[variable] for variable in free if variable not in joined}
    skipped = math.prod(sizes[each] for each in free) - rows * math.prod(loose.values())
    return Bindings(joined, rows, loose, skipped, all(guards.values()))


def _value_without(false: Atom, formula: Formula, sizes: Mapping[Variable, int]) -> bool | None:
    """Evaluate a formula in negation normal form, if one atom's being false settles it."""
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
    """List the values of the atom's variables at which it may be true."""
    predicate = knowledge.predicates[str(atom.predicate)]
    facts = knowledge.facts[predicate.name]
    keep, columns = np.ones(len(facts), bool), Columns()
    for term, domain, column in zip(atom.terms, predicate.domains, facts.T, strict=False):
        if isinstance(term, Variable):
            keep &= column == columns.setdefault(term, column)
        else:
            keep &= column == knowledge.vocabulary.number(domain, term)
    return int(keep.sum()), {variable: column[keep] for variable, column in columns.items()}


def _join_priority(bound: set[Variable], table: tuple[int, Columns]) -> tuple[bool, bool, int]:
    """Rank a table for joining: filters first, then overlapping tables, then short ones."""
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


# Groundings as clauses


class Instantiator(NamedTuple):
    """Writes many groundings of one formula at once.

    A part that the evidence decides is a Boolean for each grounding. Any other is an array of
    literals, (groundings, clauses, width), of the shape that `ground_shape` predicts.
    """

    knowledge: Knowledge
    domains: dict[Variable, int]

    def clauses(self, formula: Formula, rows: int, columns: Columns) -> np.ndarray:
        """Ground a formula in negation normal form, once for each row of `columns`."""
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


# The whole network

_LITERALS_AT_ONCE = 2**19
# Samplers and unit propagation do best with hard formulas as plain clauses.
_HARD_PREFERENCE = 8


class _Plan(NamedTuple):
    """`formula` is the rule's or, if `negated`, its opposite. `work` is for one grounding."""

    rule: Rule
    formula: Formula
    negated: bool
    work: int
    bindings: Bindings


def ground(
    vocabulary: Vocabulary,
    rules: Sequence[Rule],
    facts: Sequence[np.ndarray],
    closed: tuple[str, ...],
    own_constants: tuple[int, ...],
) -> MarkovLogic:
    """Ground the rules. `facts`, `closed` and `own_constants` are as in `Grounding`."""
    require_few_atoms(vocabulary)
    knowledge = Knowledge(vocabulary, facts, closed)
    soft = [_plan(rule, knowledge) for rule in rules if rule.weight is not None]
    hard = [_plan(rule, knowledge) for rule in rules if rule.weight is None]
    require_few_literals([(each.rule, each.bindings.count, each.work) for each in soft + hard])

    pieces: list[Piece] = []
    if len(excluded := knowledge.exclusions()):
        pieces.append(Piece(excluded[:, None, None], False, HARD, "the evidence"))
    for plan in hard:
        _ground_rule(plan, HARD, knowledge, pieces)
    require_satisfiable(pieces, vocabulary)
    satisfied = [_ground_rule(plan, source, knowledge, pieces) for source, plan in enumerate(soft)]

    grounding = Grounding(
        vocabulary,
        soft=tuple(Source(str(plan.rule.formula), plan.rule.location) for plan in soft),
        hard=tuple(Source(str(plan.rule.formula), plan.rule.location) for plan in hard),
        blocks=pack(pieces),
        satisfied=tuple(satisfied),
        fixed=StaticArray(knowledge.fixed()),
        facts=tuple(map(StaticArray, facts)),
        named=_named_constants(rules, knowledge),
        closed_world=closed,
        own_constants=own_constants,
    )
    weights = np.array([plan.rule.weight for plan in soft], float)
    return MarkovLogic(None, grounding, weights).with_evidence(None)


def _plan(rule: Rule, knowledge: Knowledge) -> _Plan:
    domains = knowledge.vocabulary.domains
    sizes = {variable: len(domains[each].constants) for variable, each in rule.domains.items()}
    formula = rule.formula
    # A hard formula means the same with these variables free, and then guards can prune them.
    while rule.weight is None and isinstance(formula, Compound) and formula.operator == FORALL:
        formula = formula.parts[0]
    forms = [negations_inward(formula, negated) for negated in (False, True)]
    works = [ground_shape(form, sizes, knowledge.is_decided).work for form in forms]
    negated = works[1] * (_HARD_PREFERENCE if rule.weight is None else 1) < works[0]
    bindings = bind(forms[0], sizes, knowledge, rule.location)
    return _Plan(rule, forms[negated], negated, works[negated], bindings)


def _ground_rule(plan: _Plan, source: int, knowledge: Knowledge, pieces: list[Piece]) -> int:
    """Add the open groundings to `pieces`, and count those that hold whatever the variables are."""
    rule, bindings = plan.rule, plan.bindings
    if source == HARD and bindings.skipped and not bindings.elsewhere:
        raise _violation(
            rule, f", since the closed world makes it false {bindings.skipped:,} times"
        )
    satisfied = bindings.skipped if bindings.elsewhere else 0
    instantiator = Instantiator(knowledge, dict(rule.domains))
    for rows, columns in bindings.chunks(math.ceil(_LITERALS_AT_ONCE / plan.work)):
        literals, always, never = simplify(instantiator.clauses(plan.formula, rows, columns))
        if plan.negated:
            always, never = never, always
        if source == HARD and never.any():
            raise _violation(rule, _example(rule, columns, int(never.argmax()), knowledge))
        if source == HARD and not plan.negated:
            literals = separate_clauses(literals)
        satisfied += int(always.sum())
        pieces += [Piece(each, plan.negated, source, rule.location) for each in by_size(literals)]
    return satisfied


def _violation(rule: Rule, detail: str) -> ValueError:
    return ValueError(
        f"{rule.location}: the hard formula {rule.formula} is unsatisfiable "
        f"given the evidence{detail}"
    )


def _example(rule: Rule, columns: Columns, row: int, knowledge: Knowledge) -> str:
    domains = knowledge.vocabulary.domains
    choices = ", ".join(
        f"{variable} = {domains[rule.domains[variable]].constants[column[row]]}"
        for variable, column in columns.items()
    )
    return f", with {choices}" if choices else ""


def _named_constants(rules: Sequence[Rule], knowledge: Knowledge) -> tuple[StaticArray, ...]:
    named: list[set[int]] = [set() for _ in knowledge.vocabulary.domains]
    for rule in rules:
        for atom in atoms_in(rule.formula):
            if atom.predicate is None:
                domains = 2 * [rule.domains[t] for t in atom.terms if isinstance(t, Variable)]
            else:
                domains = list(knowledge.predicates[atom.predicate].domains)
            for term, domain in zip(atom.terms, domains, strict=False):
                if not isinstance(term, Variable):
                    named[domain].add(knowledge.vocabulary.number(domain, term))
    return tuple(StaticArray(sorted(numbers)) for numbers in named)
