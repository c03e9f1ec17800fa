"""The progress bar. It goes to standard error, and only once a run has proved long."""

import sys
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(description: str, total: float | None, unit: str, show: bool | None) -> Any:
    """`show=None` shows it in a terminal or a notebook; `True` shows it anywhere, at once."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        disable=not (watched if show is None else show),
        delay=0 if show else _QUIET_SECONDS,
        leave=False,
        file=sys.stderr,
    )
