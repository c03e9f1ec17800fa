"""A formula's syntax tree to typed rules, one for each choice that its `+` and `*` stand for."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import lark

from jaxmc.formats import limits
from jaxmc.formats.mln.signature import Signature
from jaxmc.formats.mln.syntax import Document, is_variable
from jaxmc.models.logic import formulas
from jaxmc.models.logic.formulas import Atom, Compound, Formula, Rule, Term, Variable, negation

_CONNECTIVES = {"conjunction": formulas.AND, "disjunction": formulas.OR, "negation": formulas.NOT}


class Template:
    """Reading one adds its constants to the signature."""

    def __init__(
        self, tree: Any, weight: float | None, signature: Signature, document: Document
    ) -> None:
        self._signature, self._document, self._weight = signature, document, weight
        self._domains: dict[Variable, int] = {}
        self._mentions: dict[Variable, lark.Token] = {}
        self._equalities: list[tuple[lark.Token, Term, Term]] = []
        self._per_constant: list[Variable] = []
        self._signs: list[tuple[bool, ...]] = []
        self._equivalences = 0
        start = _first_token(tree)
        self.location = document.place(start.line)
        document.require_shallow(tree, start)
        self._formula = self._read(tree, {})
        document.require(
            start, len(self._signs), limits.MOST_ATOMS_IN_FORMULA, "atoms in a formula"
        )
        free = sum(not variable.scope for variable in self._mentions)
        document.require(start, free, limits.MOST_ARGUMENTS, "free variables in a formula")
        self._type_equalities()

    def count(self) -> int:
        return math.prod(map(len, [*self._signs, *self._choices()]))

    def rules(self) -> Iterator[Rule]:
        """Call this once the domains are complete."""
        for signs in itertools.product(*self._signs):
            for constants in itertools.product(*self._choices()):
                chosen: dict[Term, str] = dict(zip(self._per_constant, constants, strict=True))
                formula = _instance(self._formula, iter(signs), chosen)
                yield Rule(formula, self._domains, self._weight, self.location)

    def _choices(self) -> list[dict[str, int]]:
        return [self._signature.constants[self._domains[each]] for each in self._per_constant]

    def _read(self, tree: Any, scope: Mapping[str, Variable]) -> Formula:
        if tree.data == "atom":
            return self._atom(tree, scope)
        if tree.data == "equality":
            left, symbol, right = tree.children
            terms = self._term(left, scope), self._term(right, scope)
            self._equalities.append((symbol, *terms))
            self._signs.append((False,))
            return Atom(None, terms) if symbol == "=" else negation(Atom(None, terms))
        if tree.data == "quantified":
            return self._quantified(tree, scope)
        if tree.data in _CONNECTIVES:
            parts = tuple(self._read(part, scope) for part in tree.children)
            return Compound(_CONNECTIVES[tree.data], parts)
        formula, symbols = self._read(tree.children[0], scope), tree.children[1::2]
        if tree.data == "implication" and len(symbols) > 1:
            problem = "programs group `A => B => C` differently, so add parentheses"
            raise self._document.error(symbols[1], problem)
        self._equivalences += symbols.count(formulas.IFF)
        self._document.require(symbols[0], self._equivalences, limits.MOST_EQUIVALENCES, "`<=>`")
        for symbol, part in zip(symbols, tree.children[2::2], strict=True):
            formula = Compound(str(symbol), (formula, self._read(part, scope)))
        return formula

    def _quantified(self, tree: Any, scope: Mapping[str, Variable]) -> Formula:
        word, *names, body = tree.children
        bound = {}
        for name in names:
            if not is_variable(name):
                raise self._document.error(name, f"expected a variable, in lower case, got {name}")
            bound[str(name)] = Variable(str(name), name.start_pos)
            self._mentions[bound[str(name)]] = name
        formula = self._read(body, {**scope, **bound})
        quantifier = formulas.FORALL if word.upper() == formulas.FORALL else formulas.EXIST
        for variable in reversed(bound.values()):
            formula = Compound(quantifier, (formula,), variable)
        return formula

    def _atom(self, tree: Any, scope: Mapping[str, Variable]) -> Atom:
        star, name, *arguments = tree.children
        if problem := self._signature.misuse(str(name), len(arguments)):
            raise self._document.error(name, problem)
        self._signs.append((False, True) if star else (False,))
        terms, domains = [], self._signature.predicates[str(name)].domains
        for (plus, word, bang), domain in zip(
            (a.children for a in arguments), domains, strict=True
        ):
            term = self._term(word, scope)
            if bang:
                raise self._document.error(bang, "`!` may follow an argument only in a declaration")
            if plus and (not isinstance(term, Variable) or term.scope):
                raise self._document.error(plus, f"`+` needs a free variable, got {word}")
            if plus and isinstance(term, Variable) and term not in self._per_constant:
                self._per_constant.append(term)
            self._give_type(term, domain, word)
            terms.append(term)
        return Atom(str(name), tuple(terms))

    def _term(self, word: lark.Token, scope: Mapping[str, Variable]) -> Term:
        if not is_variable(word):
            return str(word)
        if "-" in word:  # The grammar knows only ASCII's lower case.
            raise self._document.error(word, "jaxmc does not support arithmetic on terms")
        variable = scope.get(str(word), Variable(str(word)))
        self._mentions.setdefault(variable, word)
        return variable

    def _give_type(self, term: Term, domain: int, at: lark.Token) -> None:
        if not isinstance(term, Variable):
            self._signature.numbers(domain, [term])
        elif self._domains.setdefault(term, domain) != domain:
            first, second = (self._signature.domain_names[d] for d in (self._domains[term], domain))
            raise self._document.error(at, f"type clash: {term} is of both {first} and {second}")

    def _type_equalities(self) -> None:
        """Equal terms have one type, which may reach a variable through a chain of equalities."""
        typed = None
        while typed != len(self._domains):
            typed = len(self._domains)
            for symbol, left, right in self._equalities:
                for known, other in (left, right), (right, left):
                    if isinstance(known, Variable) and known in self._domains:
                        self._give_type(other, self._domains[known], symbol)
        for variable, word in self._mentions.items():
            if variable not in self._domains:
                raise self._document.error(word, f"{word} is in no predicate, so it has no type")


def _first_token(tree: Any) -> lark.Token:
    while isinstance(tree, lark.Tree):
        tree = next(child for child in tree.children if child is not None)
    return tree


def _instance(formula: Formula, signs: Iterator[bool], chosen: Mapping[Term, str]) -> Formula:
    def replace(atom: Atom) -> Formula:
        atom = Atom(atom.predicate, tuple(chosen.get(term, term) for term in atom.terms))
        return negation(atom) if next(signs) else atom

    return formulas.map_atoms(formula, replace)
