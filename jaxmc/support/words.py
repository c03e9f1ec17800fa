"""Names, as they are compared and as messages quote them."""

import difflib
import unicodedata
from collections.abc import Sequence

_MOST_LISTED = 8
_MOST_COMPARED = 10_000
_LONGEST_SHOWN = 40


def composed(name: str) -> str:
    """Normalise to one spelling of each accent, which macOS and keyboards encode differently."""
    return unicodedata.normalize("NFC", name)


def suggestion(name: str, known: Sequence[str]) -> str:
    """List the names closest to an unknown one, or else the first few."""
    spellings = {each[:_LONGEST_SHOWN].casefold(): each for each in known[:_MOST_COMPARED]}
    close = difflib.get_close_matches(name[:_LONGEST_SHOWN].casefold(), spellings)
    if close:
        return f"did you mean {' or '.join(shown(spellings[each]) for each in close)}?"
    return f"there are {listed(known)}" if known else "there are none"


def listed(names: Sequence[str]) -> str:
    """Quote the first few names, and count the rest."""
    rest = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(shown, names[:_MOST_LISTED])) + rest


def shown(name: str) -> str:
    """Quote a name, cut short if it is long."""
    return repr(name if len(name) <= _LONGEST_SHOWN else name[: _LONGEST_SHOWN - 3] + "...")
