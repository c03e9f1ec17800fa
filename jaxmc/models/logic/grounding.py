"""From formulas and evidence to the ground network."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmc.models.logic.bindings import Bindings, Columns, bind
from jaxmc.models.logic.clauses import HARD
from jaxmc.models.logic.formulas import FORALL, Compound, Formula, Rule, Variable, atoms_in
from jaxmc.models.logic.instances import Instantiator
from jaxmc.models.logic.knowledge import Knowledge
from jaxmc.models.logic.limits import require_few_atoms, require_few_literals
from jaxmc.models.logic.network import Grounding, MarkovLogic, Source
from jaxmc.models.logic.normal_form import ground_shape, negations_inward
from jaxmc.models.logic.packing import Piece, by_size, pack, separate_clauses, simplify
from jaxmc.models.logic.satisfiability import require_satisfiable
from jaxmc.models.logic.vocabulary import Vocabulary
from jaxmc.support.pytree import StaticArray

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
    """`facts`, `closed` and `own_constants` are as in `Grounding`."""
    require_few_atoms(vocabulary)
    knowledge = Knowledge(vocabulary, facts, closed)
    soft = [_plan(rule, knowledge) for rule in rules if rule.weight is not None]
    hard = [_plan(rule, knowledge) for rule in rules if rule.weight is None]
    require_few_literals([(each.rule, each.bindings.count, each.work) for each in soft + hard])

    pieces: list[Piece] = []
    if len(excluded := knowledge.exclusions()):
        pieces.append(Piece(excluded[:, None, None], False, HARD, "the evidence"))
    for plan in hard:
        _carry_out(plan, HARD, knowledge, pieces)
    require_satisfiable(pieces, vocabulary)
    satisfied = [_carry_out(plan, source, knowledge, pieces) for source, plan in enumerate(soft)]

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


def _carry_out(plan: _Plan, source: int, knowledge: Knowledge, pieces: list[Piece]) -> int:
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
