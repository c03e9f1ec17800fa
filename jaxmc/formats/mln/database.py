"""The signature of a Markov logic program, and the evidence that extends its domains.

Evidence comes from `.db` files, their text or mappings. Each line is an atom, with `!` before it if
it is false and `?` if it is unknown. It is gathered into one table for each predicate.
"""

import array
import itertools
import operator
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import lark
import numpy as np

from jaxmc.formats import limits
from jaxmc.formats.mln.syntax import Document, Node, is_variable, read_document
from jaxmc.formats.text import PathLike
from jaxmc.models.logic.network import UNKNOWN
from jaxmc.models.logic.vocabulary import Domain, Predicate, Vocabulary, atom_name
from jaxmc.support.errors import FormatError, IntractableError

# Predicates and domains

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
        parts: list[Node] = [part for part in statement.children if part is not None]
        domain = self._domain(parts[0], document)
        for before, member in itertools.pairwise(parts):
            if isinstance(member, lark.Tree):
                integers = _integers(before, member, document)
                self._count_range(len(integers), member.children[0], document)
                self.numbers(domain, map(str, integers))
            elif is_variable(member):
                raise document.error(member, _not_a_constant(member))
            else:
                self.numbers(domain, [str(member)])

    def declare_predicate(self, atom: Node, document: Document) -> None:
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
        """Say what is wrong with an atom of this name and number of arguments, if anything."""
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

    def _count_range(self, count: int, at: Node, document: Document) -> None:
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


def _not_a_constant(term: str) -> str:
    """Explain that a variable stands where a constant must."""
    return f"expected a constant, got the variable {term}; start it in upper case or quote it"


def _integers(before: Node, member: Node, document: Document) -> range:
    first, last = member.children
    are_integers = {first.type, last.type} == {"INTEGER"}
    if are_integers and max(len(first), len(last)) > _MOST_DIGITS:
        raise document.error(first, f"expected a range of integers of up to {_MOST_DIGITS} digits")
    if not are_integers or int(first) > int(last):
        raise document.error(first, f"expected a range of rising integers, got {first},...,{last}")
    if getattr(before, "type", None) == "INTEGER" and float(before) + 1 != float(first):
        raise document.error(before, "jaxmc does not support ranges with a step")
    return range(int(first), int(last) + 1)


# Evidence

LogicEvidence: TypeAlias = PathLike | Mapping[str, object] | Sequence["LogicEvidence"] | None
# A shortcut past the parser, for the lines that make up nearly all of a large file.
_CONSTANT = r'(?:[A-ZÀ-ÖØ-Þ][\w\'-]*|-?[0-9]+|"[^"\n,]*")'
_PLAIN_FACT = re.compile(rf"\s*([!?]?)(\w+)\s*\(\s*({_CONSTANT}(?:\s*,\s*{_CONSTANT})*)\s*\)\s*")
_VALUES = {"!": 0, "": 1, "?": UNKNOWN}
_SIGNS = {"false": "!", "0": "!", "true": "", "1": "", "none": "?", "unknown": "?"}


class Database:
    """Reading evidence adds its constants to the signature."""

    def __init__(
        self, evidence: LogicEvidence, signature: Signature, name: str = "evidence"
    ) -> None:
        self._signature = signature
        self._documents = list(_documents(evidence, name))
        # For each predicate, flat runs of: its constants, the value, the document and the line.
        self._cells = {name: array.array("i") for name in signature.predicates}
        for number, document in enumerate(self._documents):
            self._read(number, document.without_comments())

    def facts(self, predicate: Predicate, closed: bool) -> np.ndarray:
        """List sorted distinct rows of constants and a value, but none with the default."""
        arity = len(predicate.domains)
        rows = np.array(self._cells[predicate.name], np.int32).reshape(-1, arity + 3)
        rows = rows[np.lexsort(rows.T[: arity + 1][::-1])]
        self._refuse_neighbours(predicate, rows, range(arity), differing=[arity])
        if predicate.exclusive:
            true = rows[rows[:, arity] == 1]
            true = true[np.lexsort(true.T[[*predicate.exclusive, *predicate.keys]])]
            self._refuse_neighbours(predicate, true, predicate.keys, predicate.exclusive)
        keep = rows[:, arity] != (0 if closed else UNKNOWN)
        keep[1:] &= (rows[1:, :arity] != rows[:-1, :arity]).any(axis=1)
        return rows[keep, : arity + 1]

    def _refuse_neighbours(
        self, predicate: Predicate, rows: np.ndarray, alike: Sequence[int], differing: Sequence[int]
    ) -> None:
        same = rows[1:] == rows[:-1]
        clashes = same[:, list(alike)].all(axis=1) & ~same[:, list(differing)].all(axis=1)
        if clashes.any():
            first, second = (self._quote(predicate, row) for row in rows[clashes.argmax() :][:2])
            raise FormatError(f"contradictory evidence: {first} and {second} exclude each other")

    def _read(self, number: int, document: Document) -> None:
        tables = {
            (name, len(predicate.domains)): (
                self._cells[name],
                [self._signature.constants[domain] for domain in predicate.domains],
            )
            for name, predicate in self._signature.predicates.items()
        }
        for line, text in enumerate(document.text.split("\n"), 1):
            if plain := _PLAIN_FACT.fullmatch(text):
                sign, name, constants = plain[1], plain[2], plain[3].split(",")
            elif not text.strip():
                continue
            if not plain or (name, len(constants)) not in tables:
                sign, name, constants = self._parse(Document(document.name, text, line))
            cells, domains = tables[name, len(constants)]
            cells.extend(map(operator.getitem, domains, map(str.strip, constants)))
            cells.extend((_VALUES[sign], number, line))

    def _parse(self, line: Document) -> tuple[str, str, list[str]]:
        tokens: list[Node] = line.parse("fact").children
        sign, name, *terms = tokens
        if problem := self._signature.misuse(str(name), len(terms)):
            raise line.error(name, problem)
        for term in filter(is_variable, terms):
            raise line.error(term, _not_a_constant(term))
        return str(sign or ""), str(name), [str(term) for term in terms]

    def _quote(self, predicate: Predicate, row: np.ndarray) -> str:
        *numbers, value, document, line = row.tolist()
        domains = (list(self._signature.constants[domain]) for domain in predicate.domains)
        atom = atom_name(predicate.name, [d[n] for d, n in zip(domains, numbers, strict=True)])
        return f"{list(_VALUES)[value]}{atom} ({self._documents[document].place(line)})"


def _documents(evidence: LogicEvidence, name: str) -> Iterator[Document]:
    if isinstance(evidence, str) and not _is_path(evidence):
        yield Document(f"<{name}>", evidence)
    elif isinstance(evidence, str | os.PathLike):
        yield read_document(Path(evidence))
    elif isinstance(evidence, Mapping):
        yield Document(f"<{name}>", "\n".join(map(_line, evidence, evidence.values())))
    elif isinstance(evidence, list | tuple):
        for position, part in enumerate(evidence):
            yield from _documents(part, f"{name}[{position}]")
    elif evidence is not None:
        raise TypeError(
            f"{name} must be the path or the text of a .db file, a mapping such as "
            f"{{'Smokes(Anna)': True}}, or a list of those, got {type(evidence).__name__}"
        )


def _is_path(text: str) -> bool:
    """Say whether the text names a file, even a missing one. No fact ends in an extension."""
    return os.path.isfile(text) or bool(re.fullmatch(r"(?!.*[)\s]//).*\.\w+", text))


def _line(atom: object, value: object) -> str:
    if not isinstance(atom, str) or "\n" in atom or not atom.strip()[:1].isalpha():
        raise ValueError(f"evidence must name atoms such as 'Smokes(Anna)', got {atom!r}")
    if (word := str(value).strip().lower()) not in _SIGNS:
        raise ValueError(f"evidence must give {atom} True, False or None (unknown), got {value!r}")
    return _SIGNS[word] + atom.strip()
