"""The Bayesian Interchange Format.

A file has a `variable` block that names each variable's states, and a `probability` block that
gives its table, whole or as rows labelled by the parents' states. Reading has three stages: a
scanner yields tokens, `_read_blocks` parses the blocks as they are written, and `_Reader` looks up
their names and fills the tables. The scanner never goes back, and counts lines only to report an
error.
"""

import contextlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmc.formats import limits
from jaxmc.formats.text import malformed, read_text
from jaxmc.models import BayesianNetwork, bayesian_network
from jaxmc.models.bayesian_network import MOST_PARENTS, ROUNDING, NetworkError
from jaxmc.support.errors import FormatError
from jaxmc.support.words import composed, listed, shown, suggestion

# Tokens

_STRING = r'"[^"\n]*+"'
_WORD = r'[^\s{}();,|"]++'
_STRING_OR_COMMENT = re.compile(
    rf"({_STRING})|//[^\n]*+|^[^\S\n]*+#[^\n]*+|/\*.*?(?:\*/|(\Z))", re.DOTALL | re.MULTILINE
)
_NAMELESS = re.compile(
    rf"{_STRING_OR_COMMENT.pattern}|\bproperty\s(?:{_STRING}|[^;}}\n])*+",
    _STRING_OR_COMMENT.flags | re.IGNORECASE,
)
_TOKEN = re.compile(rf"\s*+({_STRING}|{_WORD}|.|)")
# A shortcut for the lists that make up nearly all of a large file: ASCII words parted by commas.
_PLAIN_NAMES = re.compile(r"([\w.<>=+/-]++(?:, *+[\w.<>=+/-]++)*+) *+([)}])", re.ASCII)
_NUMBERS = re.compile(r"(?:[\s,]*+[0-9eE.+-]++(?![^\s,;}]))*+[\s,]*+")
_NUMBER = re.compile(r"[^\s,]+")
# Real files leave out a property's semicolon, so a line that starts another statement ends it too.
_PROPERTY = re.compile(
    rf"(?:{_STRING}|\{{[^{{}}\n]*+\}}|[^;}}\n]|\n\s*+(?!\(|(?:property|type|table|default)\b))*+",
    re.IGNORECASE,
)
_PUNCTUATION = ("", *'{}();,|"')


class Scanner:
    """`token` is the next thing in the file, or "" at its end, and starts at `position`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_text(path, _NAMELESS)
        self._text = _STRING_OR_COMMENT.sub(self._without_comment, self._text)
        self._move_to(0)

    def accept(self, keyword: str) -> bool:
        found = self.token.lower() == keyword
        if found:
            self.skip()
        return found

    def expect(self, keyword: str, purpose: str) -> None:
        if not self.accept(keyword):
            raise self.unexpected(f"'{keyword}' {purpose}")

    def skip(self) -> None:
        self._move_to(self.position + len(self.token))

    def match(self, pattern: re.Pattern[str], expected: str) -> re.Match[str]:
        found = pattern.match(self._text, self.position)
        if not found:
            raise self.unexpected(expected)
        self._move_to(found.end())
        return found

    def name(self, expected: str) -> str:
        name = composed(self.token.strip('"'))
        if "\ufffd" in name:
            raise self.unexpected(f"{expected} in UTF-8 or UTF-16 (save the file as UTF-8)")
        if self.token in _PUNCTUATION or not name or not name.isprintable():
            raise self.unexpected(expected)
        self.skip()
        return name

    def names(self, end: str, expected: str, count: int | None = None) -> list[str]:
        """Read names up to `end`.

        Commas or spaces part them, or commas alone if that fits `count`.
        """
        if (plain := _PLAIN_NAMES.match(self._text, self.position)) and plain[2] == end:
            self._move_to(plain.end())
            return plain[1].replace(" ", "").split(",")
        groups: list[list[str]] = [[]]
        while not self.accept(end):
            if self.accept(","):
                groups.append([])
            else:
                groups[-1].append(self.name(f"{expected} or '{end}'"))
        phrases = [" ".join(group) for group in groups if group]
        return phrases if len(phrases) == count else [word for group in groups for word in group]

    def probabilities(self, variable: str) -> list[float]:
        """Read numbers parted by commas or spaces, up to a semicolon."""
        expected = f"a probability from 0 to 1 or ';' in the table of {variable}"
        run = self.match(_NUMBERS, expected)
        values = _probabilities(run[0])
        if values is None:
            words = _NUMBER.finditer(self._text, *run.span())
            word = next(each for each in words if _probabilities(each[0]) is None)
            raise self.error(word.start(), expected, shown(word[0]))
        if not self.accept(";"):
            raise self.unexpected(expected)
        return values

    def property(self) -> str | None:
        """Read the text of a property, if one comes next."""
        if self.token.lower() != "property":
            return None
        text = self.match(_PROPERTY, "a property")[0][len("property") :]
        self.accept(";")
        return text

    def line(self, position: int) -> int:
        return self._text.count("\n", 0, min(position, len(self._text.rstrip()))) + 1

    def error(self, position: int, expected: str, found: str) -> FormatError:
        return malformed(self.path, self.line(position), expected, found)

    def unexpected(self, expected: str) -> FormatError:
        found = shown(self.token) if self.token else "the end of the file"
        return self.error(self.position, expected, found)

    def _move_to(self, position: int) -> None:
        token = _TOKEN.match(self._text, position)
        assert token  # The pattern matches the empty string.
        self.position, self.token = token.start(1), token[1]

    def _without_comment(self, found: re.Match[str]) -> str:
        if found[2] is not None:
            raise self.error(found.start(), "'*/' to close this comment", "the end of the file")
        return found[1] or " " + "\n" * found[0].count("\n")


def _probabilities(text: str) -> list[float] | None:
    with contextlib.suppress(ValueError):
        values = list(map(float, text.replace(",", " ").split()))
        if not values or (min(values) >= 0 and max(values) <= 1 + ROUNDING):
            return values
    return None


# Blocks as they are written

_DISCRETE = re.compile(r"discrete\s*+\[\s*+([0-9]{1,18})\s*+\]", re.IGNORECASE)
_TITLE = re.compile(r'(?:"[^"\n]*+"|[^{}";])*+')
_FUNCTION = re.compile(r"[\s\"]*+function[\s:=\"]++(max|plus)[\s\"]*+", re.IGNORECASE)


class Variable(NamedTuple):
    position: int
    states: list[str]


class Entry(NamedTuple):
    """`kind` is "table", "default" or "row". Only a row has labels."""

    position: int
    kind: str
    labels: list[str]
    values: list[float]


class Probability(NamedTuple):
    position: int
    parents: list[str]
    entries: list[Entry]


def _read_blocks(scanner: Scanner) -> tuple[dict[str, Variable], dict[str, Probability]]:
    """Parse every variable and probability block, without looking up any name."""
    variables: dict[str, Variable] = {}
    tables: dict[str, Probability] = {}
    if scanner.token.startswith("<"):
        raise scanner.error(scanner.position, "BIF text", "XML (XMLBIF is another format)")
    while scanner.token:
        start = scanner.position
        if scanner.accept("network"):
            _network(scanner)
        elif scanner.accept("variable"):
            name = scanner.name("the name of a variable")
            if name in variables:
                raise scanner.error(start, f"one declaration of {name}", "a second")
            if len(variables) == (most := limits.MOST_VARIABLES):
                raise scanner.error(start, f"at most {most:,} variables", "more")
            variables[name] = Variable(start, _variable(scanner, name))
        elif scanner.accept("probability"):
            name, parents = _family(scanner)
            if name in tables:
                raise scanner.error(start, f"one probability block for {name}", "a second")
            tables[name] = Probability(start, parents, _entries(scanner, name, len(parents)))
        elif not scanner.accept(";"):
            raise scanner.unexpected("'network', 'variable' or 'probability'")
    if not variables:
        raise scanner.unexpected("at least one variable")
    return variables, tables


def _network(scanner: Scanner) -> None:
    scanner.match(_TITLE, "the name of the network")
    scanner.expect("{", "after the name of the network")
    while not scanner.accept("}"):
        if scanner.property() is None:
            raise scanner.unexpected("'property' or '}' in the network block")


def _variable(scanner: Scanner, name: str) -> list[str]:
    scanner.expect("{", f"after the name of the variable {name}")
    _skip_properties(scanner)
    start = scanner.position
    scanner.expect("type", f"in the declaration of {name}")
    count = int(scanner.match(_DISCRETE, f"'discrete [ COUNT ]' as the type of {name}")[1])
    scanner.expect("{", f"before the states of {name}")
    states = scanner.names("}", f"a state of {name}", count)
    if len(states) != count or not count:
        found = f"{len(states)}: {listed(states)}" if states else "none"
        raise scanner.error(start, f"{count or 'some'} states of {name}", found)
    _require_distinct(scanner, start, states, f"states of {name}")
    scanner.accept(";")
    _skip_properties(scanner)
    scanner.expect("}", f"to end the declaration of {name}")
    return states


def _family(scanner: Scanner) -> tuple[str, list[str]]:
    start = scanner.position
    scanner.expect("(", "after 'probability'")
    name = scanner.name("the name of a variable")
    scanner.accept("|")  # The oldest files have none.
    parents = scanner.names(")", f"a parent of {name}")
    if len(parents) > MOST_PARENTS:
        raise scanner.error(start, f"at most {MOST_PARENTS} parents of {name}", str(len(parents)))
    _require_distinct(scanner, start, parents, f"parents of {name}")
    return name, parents


def _entries(scanner: Scanner, name: str, parents: int) -> list[Entry]:
    scanner.expect("{", f"before the table of {name}")
    entries = []
    while not scanner.accept("}"):
        start, kind = scanner.position, scanner.token.lower()
        if scanner.accept("("):
            labels = scanner.names(")", f"a state of a parent of {name}", parents)
            entries.append(Entry(start, "row", labels, scanner.probabilities(name)))
        elif scanner.accept("table") or scanner.accept("default"):
            entries.append(Entry(start, kind, [], scanner.probabilities(name)))
        elif (text := scanner.property()) is None:
            raise scanner.unexpected(f"a row, 'table', 'default' or '}}' in the table of {name}")
        elif parents and (function := _FUNCTION.fullmatch(text)):
            raise scanner.error(
                start,
                f"a full table for {name}",
                f"a noisy-{function[1].lower()} table. Its rows may or may not include the leak, "
                "and the file does not say which: export the network with its tables expanded",
            )
    return entries


def _skip_properties(scanner: Scanner) -> None:
    while scanner.property() is not None:
        pass


def _require_distinct(scanner: Scanner, position: int, names: list[str], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise scanner.error(position, f"distinct {what}", f"{shown(name)} {count} times")


# From blocks to a network

_MISSING = -1


def read_bif(path: Path) -> BayesianNetwork:
    """Read a BIF file as a Bayesian network."""
    reader = _Reader(path)
    reader.check_variables()
    reader.check_families()
    filled = {name: reader.fill(name) for name in reader.variables}
    try:
        return bayesian_network(
            {name: table for name, (table, _) in filled.items()},
            {name: block.parents for name, block in reader.blocks.items()},
            states={name: variable.states for name, variable in reader.variables.items()},
        )
    except NetworkError as error:
        name = list(filled)[error.variable]
        _, sources = filled[name]
        position = reader.blocks[name].position if error.row is None else sources[error.row]
        raise FormatError(f"{path}, line {reader.scanner.line(position)}: {error}") from None


class _Reader:
    def __init__(self, path: Path) -> None:
        self.scanner = Scanner(path)
        self.variables, self.blocks = _read_blocks(self.scanner)
        self.states = {
            name: {state: number for number, state in enumerate(variable.states)}
            for name, variable in self.variables.items()
        }

    def check_variables(self) -> None:
        most = limits.most_states(len(self.variables))
        for name, (position, states) in self.variables.items():
            if len(states) > most:
                expected = f"states of {name} within the limit of {most:,}"
                raise self.scanner.error(position, expected, f"{len(states):,}")

    def check_families(self) -> None:
        """Check that names are declared, each variable has a table, and all fit in memory."""
        unwritten = 0
        for name, block in self.blocks.items():
            for member in (name, *block.parents):
                if member not in self.variables:
                    found = f"{shown(member)} ({suggestion(member, list(self.variables))})"
                    raise self.scanner.error(block.position, "a declared variable", found)
            written = sum(len(entry.values) for entry in block.entries)
            entries = math.prod(self._shape(name))
            unwritten += entries - written
            if unwritten > (most := limits.MOST_UNWRITTEN_ENTRIES):
                expected = f"at most {most:,} table entries that are not written out"
                found = f"{unwritten:.3g} with those of {name}"
                raise self.scanner.error(block.position, expected, found)
            if entries > (most := limits.MOST_TABLE_ENTRIES):
                expected = f"a table of {name} within the limit of {most:,} entries"
                raise self.scanner.error(block.position, expected, f"{entries:,}")
        for name, variable in self.variables.items():
            if name not in self.blocks:
                expected = f"a probability block for {name}"
                raise self.scanner.error(variable.position, expected, "none")

    def fill(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Build a variable's table, and record where in the file each flat row stands."""
        block, shape = self.blocks[name], self._shape(name)
        table = np.zeros((math.prod(shape[:-1]), shape[-1]))
        sources = np.full(len(table), _MISSING)
        default: Entry | None = None
        for entry in block.entries:
            count = table.size if entry.kind == "table" else shape[-1]
            if len(entry.values) != count:
                expected = f"{count} probabilities of {name}"
                raise self.scanner.error(entry.position, expected, str(len(entry.values)))
            if entry.kind == "default":
                repeated, default = default is not None, entry
            elif entry.kind == "table":
                repeated = bool((sources != _MISSING).any())
                # The child's state changes slowest, and the last parent's fastest.
                table[:], sources[:] = np.reshape(entry.values, (shape[-1], -1)).T, entry.position
            else:
                row = self._row(name, block, entry)
                repeated = sources[row] != _MISSING
                table[row], sources[row] = entry.values, entry.position
            if repeated:
                expected = f"each row in the table of {name} once"
                raise self.scanner.error(entry.position, expected, f"a {entry.kind} that repeats")
        missing = sources == _MISSING
        if default is not None:
            table[missing], sources[missing] = default.values, default.position
        elif missing.any():
            raise self._missing_row(name, block, int(missing.argmax()))
        return table.reshape(shape), sources

    def _shape(self, name: str) -> list[int]:
        return [len(self.states[member]) for member in (*self.blocks[name].parents, name)]

    def _row(self, name: str, block: Probability, entry: Entry) -> int:
        if len(entry.labels) != len(block.parents):
            expected = f"{len(block.parents)} labels, one for each parent of {name}"
            raise self.scanner.error(entry.position, expected, str(len(entry.labels)))
        row = 0
        for parent, label in zip(block.parents, entry.labels, strict=True):
            states = self.states[parent]
            if label not in states:
                found = f"{shown(label)} ({suggestion(label, list(states))})"
                raise self.scanner.error(entry.position, f"a state of {parent}", found)
            row = row * len(states) + states[label]
        return row

    def _missing_row(self, name: str, block: Probability, row: int) -> FormatError:
        pairs = zip(block.parents, np.unravel_index(row, self._shape(name)[:-1]), strict=True)
        labels = ", ".join(self.variables[parent].states[state] for parent, state in pairs)
        expected = f"the row ({labels}) or a default" if labels else "'table' or 'default'"
        return self.scanner.error(block.position, f"{expected} in the table of {name}", "neither")


# Writing

_NEEDS_QUOTES = re.compile(r"[\s{}()\[\];,|#]|//|/\*")


def bif_text(network: BayesianNetwork) -> Iterator[str]:
    """Write a Bayesian network as BIF, with a label on every row."""
    network.check_tables()
    states = {name: list(map(_spelt, network.states(name))) for name in network.variables}
    yield "network unknown {\n}\n"
    for name, own in states.items():
        kind = f"type discrete [ {len(own)} ] {{ {', '.join(own)} }};"
        yield f"variable {_spelt(name)} {{\n  {kind}\n}}\n"
    for name, own in states.items():
        parents = network.parents(name)
        given = f" | {', '.join(map(_spelt, parents))}" if parents else ""
        yield f"probability ( {_spelt(name)}{given} ) {{\n"
        rows = np.reshape(network.table(name), (-1, len(own)))
        combinations = itertools.product(*(states[parent] for parent in parents))
        for labels, row in zip(combinations, rows, strict=True):
            start = f"({', '.join(labels)})" if parents else "table"
            # One digit short of float64, so that exp(log(0.1)) is written as 0.1 again.
            yield f"  {start} {', '.join(f'{entry:.15g}' for entry in row.tolist())};\n"
        yield "}\n"


def _spelt(name: str) -> str:
    if '"' in name or "\ufffd" in name:
        raise ValueError(f"BIF cannot spell the name {name!r}: rename it, or save a .uai file")
    return f'"{name}"' if _NEEDS_QUOTES.search(name) else name
