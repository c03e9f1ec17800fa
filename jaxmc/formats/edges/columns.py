"""Tables whose row of names puts the weight elsewhere, or adds other columns."""

import re

from jaxmc.formats.edges.lines import Lines
from jaxmc.formats.edges.preamble import Preamble

_WEIGHT = re.compile(r"w|weights?|coupling|bias|value|j_?ij")
_NODE = re.compile(
    r"[ijuv]|source|target|src|dst|from|to|row|col|column|(?:node|spin)[ _]?[12abij]"
)
_MOST_COLUMNS = 100


def select_columns(lines: Lines, preamble: Preamble) -> None:
    """Rewrite the rows as two nodes and a weight, if their names say that they are not."""
    if not preamble.titles:
        return
    heading = lines.line(place := preamble.titles[-1], padding=" ")
    separator = next((each for each in ";|\t," if each in heading), None)
    names = [name.strip(' "').lower() for name in heading.split(separator, _MOST_COLUMNS)]
    weights = [column for column, name in enumerate(names) if _WEIGHT.fullmatch(name)]
    nodes = [column for column, name in enumerate(names) if _NODE.fullmatch(name)]
    is_usual = sum(map(bool, names)) == 3 and weights[-1:] == [2]
    if is_usual or not weights:
        return
    if (len(nodes), len(weights)) != (2, 1):
        if len(names) == 3:
            raise lines.error(place, "the weight last, or columns named source, target and weight")
        return
    gap, stops = (f"[{separator}]", separator) if separator else (" ++", " ")
    cell = rf'( *+(?:"[^"\n]*+")++ *+|[^{stops}\n]{"*" if separator else "+"}+)'
    row = f" *+{gap.join([cell] * len(names))} *+"
    if wrong := re.compile(rf'\n(?!{row}\n|[ \t,;|"]*+(?:\n|\Z))').search(lines.text, preamble.end):
        expected = f"the {len(names)} columns that line {lines.number(place)} names"
        raise lines.error(wrong.start(), expected)
    chosen = stops.join(rf"\g<{column + 1}>" for column in (*nodes, *weights))
    rows = re.sub(rf"\n{row}(?=\n)", f"\n{chosen}", lines.text[preamble.end :])
    lines.text = lines.text[: preamble.end] + rows
