"""The declared predicates, and their domains as they grow."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import lark

from jaxmc.formats import limits
from jaxmc.formats.mln.syntax import Document, is_variable
from jaxmc.models.logic.vocabulary import Domain, Predicate, Vocabulary
from jaxmc.support.errors import IntractableError

_MOST_DIGITS = 18
_MOST_LISTED = 30


class Signature:
    """Constants are numbered in order of arrival: declared, then in formulas, then in evidence."""

    def __init__(self) -> None:
        self.domain_names: list[str] = []
        self.constants: list[dict[str, int]] = []
        self.predicates: dict[str, Predicate] = {}
        self.starred: set[str] = set()
        self._domain_numbers: dict[str, int] = {}
        self._in_ranges = 0

    def numbers(self, domain: int, constants: Iterable[str]) -> list[int]:
        return [self.constants[domain][constant] for constant in constants]

    def declare_domain(self, statement: lark.Tree, document: Document) -> None:
        parts: list[Any] = [part for part in statement.children if part is not None]
        domain = self._domain(parts[0], document)
        for before, member in itertools.pairwise(parts):
            if isinstance(member, lark.Tree):
                integers = _integers(before, member, document)
                self._count_range(len(integers), member.children[0], document)
                self.numbers(domain, map(str, integers))
            elif is_variable(member):
                raise document.error(member, not_a_constant(member))
            else:
                self.numbers(domain, [str(member)])

    def declare_predicate(self, atom: Any, document: Document) -> None:
        star, name, *arguments = atom.children
        document.require(name, len(self.predicates) + 1, limits.MOST_PREDICATES, "predicates")
        document.require(name, len(arguments), limits.MOST_ARGUMENTS, "arguments")
        domains, exclusive = [], []
        for place, (plus, domain, bang) in enumerate(each.children for each in arguments):
            # With these the line was meant as a formula, of a predicate that is misspelt.
            if plus or domain.type != "NAME" or self._is_only_a_constant(str(domain)):
                raise document.error(name, str(self.misuse(str(name), len(arguments))))
            domains.append(self._domain(domain, document))
            exclusive += [place] if bang else []
        self.predicates[str(name)] = Predicate(str(name), tuple(domains), tuple(exclusive))
        if star:
            self.starred.add(str(name))

    def misuse(self, name: str, arity: int) -> str | None:
        """What is wrong with an atom of this name and number of arguments, if anything."""
        if name not in self.predicates:
            declared = ", ".join(itertools.islice(self.predicates, _MOST_LISTED)) or "none"
            declared += ", ..." * (len(self.predicates) > _MOST_LISTED)
            return f"the predicate {name} is undeclared (declared so far: {declared})"
        domains = [self.domain_names[domain] for domain in self.predicates[name].domains]
        if len(domains) != arity:
            return (
                f"wrong arity: {name}({', '.join(domains)}) takes {len(domains)} "
                f"argument{'s' * (len(domains) != 1)}, got {arity}"
            )
        return None

    def vocabulary(self, decided: Collection[str]) -> Vocabulary:
        domains = map(Domain, self.domain_names, map(tuple, self.constants))
        predicates = (p._replace(decided=p.name in decided) for p in self.predicates.values())
        return Vocabulary(tuple(domains), tuple(predicates))

    def _is_only_a_constant(self, name: str) -> bool:
        return name not in self._domain_numbers and any(name in known for known in self.constants)

    def _count_range(self, count: int, at: Any, document: Document) -> None:
        self._in_ranges += count
        if self._in_ranges > limits.MOST_RANGE_CONSTANTS:
            raise IntractableError(
                f"{document.place(at.line)}: the ranges up to here have {self._in_ranges:,} "
                f"constants, and the limit is {limits.MOST_RANGE_CONSTANTS:,}"
            )

    def _domain(self, name: lark.Token, document: Document) -> int:
        if name.type != "NAME":
            raise document.error(name, f"expected the name of a type to declare, got {name}")
        if str(name) not in self._domain_numbers:
            document.require(name, len(self.domain_names) + 1, limits.MOST_TYPES, "types")
            self._domain_numbers[str(name)] = len(self.domain_names)
            self.domain_names.append(str(name))
            # Looking up a new constant gives it the next number.
            self.constants.append(defaultdict(itertools.count().__next__))
        return self._domain_numbers[str(name)]


def not_a_constant(term: str) -> str:
    return f"expected a constant, got the variable {term}; start it in upper case or quote it"


def _integers(before: Any, member: Any, document: Document) -> range:
    first, last = member.children
    are_integers = {first.type, last.type} == {"INTEGER"}
    if are_integers and max(len(first), len(last)) > _MOST_DIGITS:
        raise document.error(first, f"expected a range of integers of up to {_MOST_DIGITS} digits")
    if not are_integers or int(first) > int(last):
        raise document.error(first, f"expected a range of rising integers, got {first},...,{last}")
    if getattr(before, "type", None) == "INTEGER" and float(before) + 1 != float(first):
        raise document.error(before, "jaxmc does not support ranges with a step")
    return range(int(first), int(last) + 1)
