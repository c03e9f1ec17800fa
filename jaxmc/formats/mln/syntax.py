"""Alchemy's syntax: from text to the trees of `grammar.lark`, and the values of weights.

An error names the line and column. Where the text is something that other Markov logic programs
accept, it names that feature.
"""

import functools
import math
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import lark

from jaxmc.formats.limits import MOST_NESTING
from jaxmc.formats.text import blank, read_text, tidied
from jaxmc.support.errors import FormatError
from jaxmc.support.words import shown

# A `#` that starts a line starts a comment, unless it may be another program's directive.
_STRING_OR_COMMENT = re.compile(
    r'("[^"\n]*+")|//.*|/\*(?s:.*?)(?:\*/|(\Z))|^[^\S\n]*+#(?!\w|[^\S\n]*+include\s*+["<]).*',
    re.MULTILINE,
)
# What a terminal would obey, what reorders the text around it, and a byte that had no reading.
_NO_TEXT = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffd]")
# Some of the patterns below take time quadratic in the length of the line.
_LONGEST_EXPLAINED = 1000
# What other Markov logic programs accept, as it looks on a line that fails to parse.
_UNSUPPORTED = {
    r"^\s*#": "directives such as #include",
    r"^\s*---": "several databases in one file",
    r"(?i)\b(exists?|forall)\s*[!=]|\bcount\s*\(": "counting quantifiers",
    r"<(?!=>)|(?<!=)>": "comparisons other than = and !=",
    r"\w\(([^()]*,)?\s*\w+\s*\(|=\s*\w+\(|\b[a-z]\w*\([^()]*\)\s*!?=(?!>)": "functions",
    r"^\s*(?!inf\b)[a-z]\w*\s+(?!v\b)[a-z]\w*\([^()]*\)\s*$": "function declarations",
    r"\b[a-z]\w*\s*[-+*/%]\s*\w": "arithmetic on terms",
    r"\w\s*\?\s*[,)]": "arguments with at most one value (`?`)",
    r"[\[\]]": "square brackets",
    r"\)\s*,": "commas between atoms (write `^`)",
    r"^\s*-?\d+,\d": "decimal commas",
    r"^\s*[-+]?[\d.]+\s*$": "a weight on a line of its own",
    r"[\u2018-\u201f\u2010-\u2015\u2212]": "typographic quotes and dashes",
    r"[$@]|:-": "`$`, `@` and `:-`",
    r"[(,]\s*-?\d+\.\d+\s*[,)]": "real-valued arguments",
}
_UNSUPPORTED_IN_EVIDENCE = {
    r"^\s*[-+]?[\d.]+\s+!?\w+\(": "probabilities on evidence",
    r"=\s*\{": "domain declarations in evidence",
}
_NOT_UTF8 = "this line has bytes that are no letters; save the file as UTF-8"
_WORDS = {
    "_END": "the end of the line",
    "_OR": "'v'",
    "_ELLIPSIS": "'...'",
    "NAME": "a name",
    "INTEGER": "an integer",
    "STRING": "a quoted string",
    "WEIGHT": "a weight",
    "QUANTIFIER": "a quantifier",
    "SIGN": "'!', '?'",
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "log": math.log,
    "ln": math.log,
    "exp": math.exp,
    "sqrt": math.sqrt,
}


Node: TypeAlias = Any
"""A `lark.Tree` or a `lark.Token`. The grammar fixes which, but lark's types cannot say so."""


class Document(NamedTuple):
    """Some text, or a part of it that starts at `first_line`."""

    name: str
    text: str
    first_line: int = 1

    def place(self, line: int | None) -> str:
        return f"{self.name}, line {self.first_line + (line or 1) - 1}"

    def error(self, at: lark.Token | lark.UnexpectedInput, problem: str) -> FormatError:
        return FormatError(f"{self.place(at.line)}, column {at.column}: {problem}")

    def require(self, at: lark.Token, count: int, most: int, things: str) -> None:
        if count > most:
            raise self.error(at, f"expected at most {most:,} {things}, which is the limit")

    def require_shallow(self, tree: Node, at: lark.Token) -> None:
        """Refuse deep nesting, without recursion, so that later walks of the tree may recurse."""
        pending = [(tree, 0)]
        while pending:
            node, depth = pending.pop()
            if isinstance(node, lark.Tree) and node.data not in ("atom", "equality"):
                # A quantifier has a level for each of its variables.
                depth += len(node.children) - 2 if node.data == "quantified" else 1
                self.require(at, depth, MOST_NESTING, "levels of nesting")
                pending += [(child, depth) for child in node.children]

    def without_comments(self) -> "Document":
        """Replace the comments by blanks, and check the quoted strings on the way."""
        text = tidied(self.text)

        def kept(match: re.Match[str]) -> str:
            if match[2] is not None:
                raise self.error_at(text, match.start(), "this comment is never closed")
            if match[1] and (found := _NO_TEXT.search(text, *match.span())):
                problem = f"expected printable text in a quoted string, got {found[0]!r}"
                raise self.error_at(
                    text, found.start(), _NOT_UTF8 if found[0] == "\ufffd" else problem
                )
            return match[1] or blank(match[0])

        is_plain = not any(mark in text for mark in '/#"')
        return self._replace(text=text if is_plain else _STRING_OR_COMMENT.sub(kept, text))

    def error_at(self, text: str, position: int, problem: str) -> FormatError:
        line, column = text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)
        return FormatError(f"{self.place(line)}, column {column}: {problem}")

    def parse(self, start: str) -> lark.Tree:
        """Parse a text without comments, from the grammar's rule `start`."""
        try:
            return parser().parse(self.text + "\n", start)
        except lark.UnexpectedInput as failure:
            raise self._explain(failure, start) from None

    def _explain(self, failure: lark.UnexpectedInput, start: str) -> FormatError:
        at_end = isinstance(failure, lark.UnexpectedToken) and failure.token.type == "$END"
        if at_end:
            lines = self.text.rstrip().split("\n")
            failure.line, failure.column = len(lines), len(lines[-1]) + 1
        line = self.text.split("\n")[failure.line - 1]
        rest = line[failure.column - 1 :]
        if "\ufffd" in line:
            return self.error(failure, _NOT_UTF8)
        unsupported = (_UNSUPPORTED_IN_EVIDENCE if start == "fact" else {}) | _UNSUPPORTED
        for pattern, feature in unsupported.items():
            if len(line) <= _LONGEST_EXPLAINED and re.search(
                pattern, re.sub(r'"[^"]*"', "S", line)
            ):
                return self.error(failure, f"jaxmc does not support {feature}")
        found = repr(rest.split()[0][:20]) if rest.strip() else _WORDS["_END"]
        accepted = failure.interactive_parser.accepts() - {"$END"}
        expected = sorted(_WORDS.get(name) or _spelling(name) for name in accepted)
        choices = " or ".join(filter(None, [", ".join(expected[:-1]), *expected[-1:]]))
        return self.error(failure, f"expected {choices}, got {found}")


def read_document(path: Path) -> Document:
    """Read a `.mln` or `.db` file."""
    return Document(str(path), read_text(path, _STRING_OR_COMMENT))


def is_variable(term: str) -> bool:
    """Say whether a term is a variable, which starts in lower case."""
    return term[0].islower()


@functools.cache
def parser() -> lark.Lark:
    """Build the LALR parser, once."""
    starts = ["program", "fact", "arithmetic"]
    return lark.Lark.open("grammar.lark", rel_to=__file__, parser="lalr", start=starts)


def _spelling(terminal: str) -> str:
    return repr(parser().get_terminal(terminal).pattern.value)


def weight_of(token: lark.Token, document: Document) -> float:
    """Evaluate a weight such as `1.5` or `log(0.9/0.1)`."""
    try:
        tree = parser().parse(token.value, "arithmetic").children[0]
        document.require_shallow(tree, token)
        weight = _value(tree)
    except FormatError:
        raise
    except (lark.UnexpectedInput, ArithmeticError, ValueError):
        weight = math.nan
    if not math.isfinite(weight):
        problem = f"expected a finite weight, got {shown(str(token))}"
        raise document.error(token, f"{problem} (a hard formula ends in a period instead)")
    return weight


def _value(node: Node) -> float:
    if isinstance(node, lark.Token):
        return float(node)
    if node.data == "call":
        return _FUNCTIONS[node.children[0].lower()](_value(node.children[1]))
    *left, symbol, right = node.children
    return _OPERATORS[symbol](_value(left[0]) if left else 0.0, _value(right))
