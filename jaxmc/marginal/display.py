"""The queried marginals by name: as a short table, and for JSON."""

import itertools
import math
from typing import Any

import numpy as np

from jaxmc.marginal.distribution import row_of
from jaxmc.marginal.labels import Labels
from jaxmc.support.table import Table, with_error

_MOST_ROWS = 12
_MOST_STATES = 5


def overview(
    title: str,
    labels: Labels,
    by_beta: list[tuple[Any, np.ndarray, np.ndarray]],
    batched: bool,
    notes: list[str],
) -> Table:
    """The first few states of the first few variables, at the first few betas."""
    states, shown = labels.values[:_MOST_STATES], by_beta[:_MOST_ROWS]
    rows = list(itertools.islice(labels.rows(), _MOST_ROWS // len(shown)))
    cells = []
    for (beta, probabilities, errors), row in itertools.product(shown, rows):
        real = min(len(labels.states(row)), len(states))
        numbers = map(with_error, *row_of(probabilities, errors, row, real))
        cells.append([f"{beta:.6g}"] * batched + [row.name, *numbers] + [""] * (len(states) - real))
    header = ["beta"] * batched + ["variable", *(f"P({state})" for state in states)]
    counts = {
        "variables": (len(rows), labels.count),
        "states": (len(states), len(labels.values)),
        "betas": (len(shown), len(by_beta)),
    }
    cuts = [f"{some} of {total} {name}" for name, (some, total) in counts.items() if some < total]
    omitted = [f"showing {', '.join(cuts)}; the rest is in .probabilities"] if cuts else []
    return Table(title, header, cells, omitted + notes)


def by_name(labels: Labels, probabilities: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """`marginals` and `standard_errors`, each as `{variable: {state: number}}`."""
    named: dict[str, Any] = {"marginals": {}, "standard_errors": {}}
    for row in labels.rows():
        states = labels.states(row)
        arrays = row_of(probabilities, errors, row, len(states))
        for table, array in zip(named.values(), arrays, strict=True):
            table[row.name] = dict(zip(states, map(finite, array.tolist()), strict=True))
    return named


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
