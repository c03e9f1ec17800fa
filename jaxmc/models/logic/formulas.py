"""First-order formulas as trees, and their normal forms.

Grounding works on the negation normal form, in which `!` stands only before atoms. Its size as
clauses is predicted from the tree, so that a network that is too large is refused before its memory
is taken.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from jaxmc.models.logic.vocabulary import Vocabulary, atom_name
from jaxmc.support.errors import IntractableError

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
    """Put `!` before a formula."""
    return Compound(NOT, (formula,))


def atoms_in(formula: Formula) -> Iterator[Atom]:
    """Yield the atoms from left to right."""
    if isinstance(formula, Atom):
        yield formula
    else:
        for part in formula.parts:
            yield from atoms_in(part)


def free_variables(formula: Formula) -> list[Variable]:
    """List the free variables in order of first appearance."""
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


# Normal forms

MOST_SPLIT_CLAUSES = 2**12
_DUAL = {AND: OR, OR: AND, EXIST: FORALL, FORALL: EXIST}


def negations_inward(formula: Formula, negated: bool = False) -> Formula:
    """Convert the formula, or its opposite, to negation normal form."""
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


def split_among_clauses(rule: Rule) -> list[Rule]:
    """Make each clause a formula with an equal share of the weight, as Alchemy does."""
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


def _clauses(formula: Formula, rule: Rule, existential: bool = False) -> list[tuple[Formula, ...]]:
    """Convert to clauses. A universal variable becomes free; an existential is one literal."""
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


def _with_distinct_names(rule: Rule) -> Rule:
    """Add primes to a freed variable that shares its name, so that the clause can be written."""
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


# The size of a grounding

# Sizes stop growing here, since quantifiers could stack them into towers of powers.
COUNTLESS = 10**30
MOST_ATOMS = 2**24
MOST_LITERALS = 2**27
# One grounding is built whole, with several working copies.
MOST_LITERALS_IN_ONE = 2**24
_ADVICE = "use smaller domains, or name the predicates that are fully observed in closed_world"


class Shape(NamedTuple):
    """One grounding as clauses, and the literals visited to build it.

    A formula of no width is decided by the evidence alone.
    """

    clauses: int
    width: int
    work: int


def ground_shape(
    formula: Formula, sizes: Mapping[Variable, int], is_decided: Callable[[Atom], bool]
) -> Shape:
    """Predict the size of one grounding of a formula in negation normal form."""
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


def require_few_atoms(vocabulary: Vocabulary) -> None:
    """Refuse too many atoms. Those of a decided predicate take no memory, but need numbers."""
    atoms = {each: math.prod(vocabulary.sides(each)) for each in vocabulary.predicates}
    for predicate, count in atoms.items():
        if count >= 2**63:
            raise IntractableError(
                f"{predicate.name} has {count:,} ground atoms, and the limit is 2^63"
            )
    if (total := sum(atoms[each] for each in vocabulary.open_predicates)) > MOST_ATOMS:
        largest = max(vocabulary.open_predicates, key=atoms.__getitem__)
        raise IntractableError(
            f"the grounding has {total:,} open atoms ({largest.name} has {atoms[largest]:,}), "
            f"and the limit is {MOST_ATOMS:,}; {_ADVICE}"
        )


def require_few_literals(sizes: Sequence[tuple[Rule, int, int]]) -> None:
    """Refuse too many literals, given each rule, its groundings, and the literals in one."""
    for rule, count, work in sizes:
        if count and work > MOST_LITERALS_IN_ONE:
            raise IntractableError(
                f"{rule.location}: one grounding of this formula has {_spell(work)} literals as "
                f"clauses, and the limit is {MOST_LITERALS_IN_ONE:,}; {_ADVICE}"
            )
    total = sum(count * work for _, count, work in sizes)
    if total > MOST_LITERALS:
        rule, count, work = max(sizes, key=lambda size: size[1] * size[2])
        raise IntractableError(
            f"the grounding has {total:,} literals, and the limit is {MOST_LITERALS:,}. "
            f"The largest formula ({rule.location}) has {count:,} groundings of {work:,} "
            f"literals each; {_ADVICE}"
        )


def _spell(size: int) -> str:
    return f"{size:,}" if size < COUNTLESS else f"over {COUNTLESS:.0e}"
