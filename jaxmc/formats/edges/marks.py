"""Whether a point or a comma in a number is decimal, or could as well group thousands."""

import re

from jaxmc.formats.edges.lines import Lines

_DOUBT = (
    "every mark has three digits after it, so it could group thousands: remove the marks if they "
    "do, or else add a 0 to the end of this number"
)


def check_marks(lines: Lines, start: int, body: str) -> None:
    """`body` is the text from `start` on, with `'` for each comma within a number."""
    comma, point = body.find("'"), body.find(".")
    if min(comma, point) >= 0:
        expected = "decimal points or decimal commas throughout, and no thousands separators"
        raise lines.error(start + max(comma, point), expected)
    if comma >= 0 and not _has_decimal("'", body):
        raise lines.error(start + comma, "a comma that is plainly decimal", _DOUBT)
    if point >= 0 and _may_group_with_points(body) and not _has_decimal(r"\.", body):
        lines.warn(f"the point is read as decimal, but {_DOUBT}", start + point)


def _has_decimal(mark: str, body: str) -> bool:
    """A group has three digits, and follows one to three that are not just 0."""
    after = r"(?![0-9]{3}(?![0-9eE]))"
    before = rf"(?<![0-9]{mark})|(?<=[0-9]{{4}}{mark})|(?<=[^0-9]0{mark})"
    return bool(re.search(f"{mark}(?:{after}|{before})", body))


def _may_group_with_points(body: str) -> bool:
    """Such spreadsheets separate with semicolons, or with tabs, and leave small numbers whole."""
    return ";" in body or ("\t" in body and bool(re.search(r"\n[^\n.0-9]*+[0-9][^\n.]*+\n", body)))
