"""Normal forms of a formula, and how large its clauses will be once it is ground."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxmc.models.logic.formulas import (
    AND,
    EXIST,
    FORALL,
    IFF,
    IMPLIES,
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
    map_atoms,
    negation,
)
from jaxmc.support.errors import IntractableError

# Sizes stop growing here, since quantifiers could stack them into towers of powers.
COUNTLESS = 10**30
MOST_SPLIT_CLAUSES = 2**12
_DUAL = {AND: OR, OR: AND, EXIST: FORALL, FORALL: EXIST}


class Shape(NamedTuple):
    """One grounding as clauses, and the literals visited to build it.

    A formula of no width is decided by the evidence alone.
    """

    clauses: int
    width: int
    work: int


def negations_inward(formula: Formula, negated: bool = False) -> Formula:
    """The formula, or its opposite, with no `=>` or `<=>` and with `!` only before atoms."""
    if isinstance(formula, Atom):
        return negation(formula) if negated else formula
    if formula.operator == NOT:
        return negations_inward(formula.parts[0], not negated)
    if formula.operator == IMPLIES:
        premise, conclusion = formula.parts
        return negations_inward(Compound(OR, (negation(premise), conclusion)), negated)
    if formula.operator == IFF:
        left, right = formula.parts
        right = negation(right) if negated else right
        both_ways = Compound(IMPLIES, (left, right)), Compound(IMPLIES, (right, left))
        return negations_inward(Compound(AND, both_ways))
    parts = tuple(negations_inward(part, negated) for part in formula.parts)
    operator = _DUAL[formula.operator] if negated else formula.operator
    return Compound(operator, parts, formula.variable)


def ground_shape(
    formula: Formula, sizes: Mapping[Variable, int], is_decided: Callable[[Atom], bool]
) -> Shape:
    """For a formula whose negations are inward."""
    if isinstance(formula, Atom):
        return Shape(1, 0 if is_decided(formula) else 1, 1)
    shapes = [ground_shape(part, sizes, is_decided) for part in formula.parts]
    copies = 1 if formula.variable is None else sizes[formula.variable]
    work = copies * sum(shape.work for shape in shapes)
    shapes = [shape for shape in shapes if shape.width]
    if not shapes or not copies:
        return Shape(1, 0, max(work, 1))
    if formula.operator in (AND, FORALL):
        clauses = copies * sum(shape.clauses for shape in shapes)
        width = max(shape.width for shape in shapes)
    else:
        clauses = math.prod(shape.clauses for shape in shapes) ** min(copies, 128)
        width = copies * sum(shape.width for shape in shapes)
    return Shape(min(clauses, COUNTLESS), width, min(max(work, clauses * width), COUNTLESS))


def split_among_clauses(rule: Rule) -> list[Rule]:
    """Alchemy's reading: each clause is a formula, with an equal share of the weight."""
    if rule.weight is None:
        return [rule]
    distinct: dict[frozenset[Formula], Formula] = {}
    for clause in _clauses(negations_inward(rule.formula), rule):
        if not any(negation(literal) in clause for literal in clause):
            whole = Compound(OR, tuple(dict.fromkeys(clause))) if len(clause) > 1 else clause[0]
            distinct.setdefault(frozenset(clause), whole)
    share = rule.weight / max(len(distinct), 1)
    clauses = [rule._replace(formula=each, weight=share) for each in distinct.values()]
    return [_with_distinct_names(each) for each in clauses] or [rule]


def _with_distinct_names(rule: Rule) -> Rule:
    """Prime a freed variable that shares its name, so that the clause can be written down."""
    terms = {term for atom in atoms_in(rule.formula) for term in atom.terms}
    names = [term.name for term in terms if isinstance(term, Variable)]
    renamed: dict[Term, Variable] = {}
    for variable in free_variables(rule.formula):
        if variable.scope and names.count(variable.name) > 1:
            names.remove(name := variable.name)
            while name in names:
                name += "'"
            names.append(name)
            renamed[variable] = variable._replace(name=name)

    def rename(atom: Atom) -> Atom:
        return Atom(atom.predicate, tuple(renamed.get(term, term) for term in atom.terms))

    domains = {renamed.get(variable, variable): each for variable, each in rule.domains.items()}
    return rule._replace(formula=map_atoms(rule.formula, rename), domains=domains)


def _clauses(formula: Formula, rule: Rule, existential: bool = False) -> list[tuple[Formula, ...]]:
    """A universal variable becomes free, and an existential clause counts as one literal."""
    if isinstance(formula, Atom) or formula.operator == NOT:
        return [(formula,)]
    existential |= formula.operator == EXIST
    parts = [_clauses(part, rule, existential) for part in formula.parts]
    if existential and formula.operator in (AND, FORALL):
        raise ValueError(
            f"{rule.location}: split_weights needs what follows EXIST to be a single clause, "
            f"got {formula}"
        )
    if formula.operator == EXIST:
        return [(formula,)]
    if formula.operator != OR:
        return list(itertools.chain(*parts))
    if (count := math.prod(map(len, parts))) > MOST_SPLIT_CLAUSES:
        raise IntractableError(
            f"{rule.location}: split_weights would make {count:,} clauses of this formula, "
            f"and the limit is {MOST_SPLIT_CLAUSES:,}"
        )
    return [sum(choice, ()) for choice in itertools.product(*parts)]
