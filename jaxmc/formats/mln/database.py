"""Evidence, from `.db` files, their text and mappings, as a table for each predicate."""

import array
import operator
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxmc.formats.mln.signature import Signature, not_a_constant
from jaxmc.formats.mln.syntax import Document, is_variable, read_document
from jaxmc.formats.text import PathLike
from jaxmc.models.logic.network import UNKNOWN
from jaxmc.models.logic.vocabulary import Predicate, atom_name
from jaxmc.support.errors import FormatError

LogicEvidence: TypeAlias = PathLike | Mapping[str, Any] | Sequence["LogicEvidence"] | None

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
        """Sorted distinct rows of constants and a value, but none that repeats the default."""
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
        tokens: list[Any] = line.parse("fact").children
        sign, name, *terms = tokens
        if problem := self._signature.misuse(str(name), len(terms)):
            raise line.error(name, problem)
        for term in filter(is_variable, terms):
            raise line.error(term, not_a_constant(term))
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
    """No fact ends in an extension, so a missing file is reported as missing."""
    return os.path.isfile(text) or bool(re.fullmatch(r"(?!.*[)\s]//).*\.\w+", text))


def _line(atom: Any, value: Any) -> str:
    if not isinstance(atom, str) or "\n" in atom or not atom.strip()[:1].isalpha():
        raise ValueError(f"evidence must name atoms such as 'Smokes(Anna)', got {atom!r}")
    if (word := str(value).strip().lower()) not in _SIGNS:
        raise ValueError(f"evidence must give {atom} True, False or None (unknown), got {value!r}")
    return _SIGNS[word] + atom.strip()
