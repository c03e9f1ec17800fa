"""Results as aligned text and as HTML."""

import dataclasses
import html
import math
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    footer: Sequence[str] = ()
    """Lines of fact under the rows, where `notes` are warnings."""

    def text(self) -> str:
        grid = [list(map(printable, cells)) for cells in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in grid]
        notes = (f"note: {note}" for note in self.notes)
        return "\n".join(map(printable, [self.title, *lines, *self.footer, *notes]))

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = row(self.header, "th") + "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p><b>Note:</b> {html.escape(note)}</p>" for note in self.notes)
        footer = "".join(f"<p>{html.escape(line)}</p>" for line in self.footer)
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>{footer}{notes}"


def printable(text: str) -> str:
    """Spell out every control character, so that a terminal shows it and does not obey it."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def with_error(value: float, error: float) -> str:
    """Format a value to the two leading digits of its error, as in `-0.7045 +/- 0.0012`."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else f"{value}"
    if error == 0:
        return f"{value:.6g}"
    if not math.isfinite(error):
        return f"{value:.6g} +/- ?"
    decimals = min(max(0, 1 - math.floor(math.log10(error))), 12)
    return f"{value:.{decimals}f} +/- {error:.{decimals}f}"
