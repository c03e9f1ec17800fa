"""What comes before an edge list's first row: titles, names of columns, and the header `n m`."""

import re
from typing import NamedTuple

from jaxmc.formats.edges.lines import Lines
from jaxmc.formats.text import malformed
from jaxmc.support.errors import FormatError

ROW = "two nodes and a weight"
_FILLED_LINE = re.compile(r'\n(?=[ \t,;|"]*+[^ \t,;|"\n])')
_CELL = re.compile(r'[^\s,;|"]+')
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
_COUNT = re.compile(r"([0-9]{1,30})(?:\.0)?")
_WORD = re.compile(r"[^\W\d_]{2}")
_OTHER_FORMATS = re.compile(r"\s*(MARKOV|BAYES)\s*$|\s*(network)\s.*\{", re.IGNORECASE)
_MOST_TITLES = 100


class Header(NamedTuple):
    place: int
    nodes: int
    rows: int


class Preamble(NamedTuple):
    titles: list[int]
    header: Header | None
    end: int
    """The place of the first row, or of the text's last newline."""


def read_preamble(lines: Lines) -> Preamble:
    titles: list[int] = []
    header, end = None, len(lines.text) - 1
    for filled in _FILLED_LINE.finditer(lines.text):
        place = filled.start()
        cells = _CELL.findall(line := lines.line(place)[:1000])
        counts = [int(match[1]) for match in map(_COUNT.fullmatch, cells) if match]
        if header is None and len(counts) == len(cells) == 2:
            header = Header(place, *counts)
        elif _is_title(line, cells):
            _refuse_other_formats(lines, place)
            titles.append(place)
            if len(titles) > _MOST_TITLES:
                break
        else:
            end = place
            break
    if end == len(lines.text) - 1 and (header is None or len(titles) > _MOST_TITLES):
        if not titles:
            raise malformed(lines.path, 1, f"lines of {ROW}", "an empty file")
        remark = "nodes are numbers; other formats need a name that ends in .uai, .bif or .mln"
        raise lines.error(titles[0], f"lines of {ROW}", remark)
    return Preamble(titles, header, end)


def _is_title(line: str, cells: list[str]) -> bool:
    """A damaged first row must not pass for a title."""
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    if all(numeric[:2]) or sum(numeric) >= max(len(cells) - 1, 2):
        return False
    return bool(_WORD.search(line)) or not any(numeric)


def _refuse_other_formats(lines: Lines, place: int) -> None:
    if other := _OTHER_FORMATS.match(lines.line(place)[:1000]):
        kind = "uai" if other[1] else "bif"
        raise FormatError(
            f"{lines.path}: expected an edge list, but line {lines.number(place)} begins a "
            f"{kind.upper()} model, which needs a name that ends in .{kind}"
        )
