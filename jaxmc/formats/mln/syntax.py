"""Text to syntax trees, with errors that name the place and what is wrong there."""

import functools
import re
from typing import NamedTuple

import lark

from jaxmc.support.errors import FormatError

_STRING_OR_COMMENT = re.compile(r'"[^"\n]*"|//.*|/\*(?s:.*?)\*/')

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


class Document(NamedTuple):
    """Some text, or a part of it that starts at `first_line`."""

    name: str
    text: str
    first_line: int = 1

    def place(self, line: int | None) -> str:
        return f"{self.name}, line {self.first_line + (line or 1) - 1}"

    def error(self, at: lark.Token | lark.UnexpectedInput, problem: str) -> FormatError:
        return FormatError(f"{self.place(at.line)}, column {at.column}: {problem}")

    def without_comments(self) -> "Document":
        """Blanks take their place, so that lines and columns stay as they were."""

        def blank(match: re.Match[str]) -> str:
            found = match[0]
            return found if found[0] == '"' else re.sub(r".", " ", found)

        text = self.text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        return self._replace(text=_STRING_OR_COMMENT.sub(blank, text) if "/" in text else text)

    def parse(self, start: str) -> lark.Tree:
        """`start` is a rule of the grammar. The text must be without comments."""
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
        if rest.startswith("/*"):
            return self.error(failure, "this comment is never closed")
        if "\ufffd" in line:
            return self.error(failure, "this line is not valid UTF-8; save the file as UTF-8")
        unsupported = (_UNSUPPORTED_IN_EVIDENCE if start == "fact" else {}) | _UNSUPPORTED
        for pattern, feature in unsupported.items():
            if re.search(pattern, re.sub(r'"[^"]*"', "S", line)):
                return self.error(failure, f"jaxmc does not support {feature}")
        found = repr(rest.split()[0][:20]) if rest.strip() else _WORDS["_END"]
        accepted = failure.interactive_parser.accepts() - {"$END"}
        expected = sorted(_WORDS.get(name) or _spelling(name) for name in accepted)
        choices = " or ".join(filter(None, [", ".join(expected[:-1]), *expected[-1:]]))
        return self.error(failure, f"expected {choices}, got {found}")


def is_variable(term: str) -> bool:
    return term[0].islower()


@functools.cache
def parser() -> lark.Lark:
    starts = ["program", "fact", "arithmetic"]
    return lark.Lark.open("grammar.lark", rel_to=__file__, parser="lalr", start=starts)


def _spelling(terminal: str) -> str:
    return repr(parser().get_terminal(terminal).pattern.value)
