"""Write a model whose energy is quadratic as an edge list."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmc.formats.limits import MOST_VARIABLES
from jaxmc.models import Model
from jaxmc.models.quadratic import Quadratic

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_ROWS_AT_ONCE = 2**16


def edges_text(model: Model, suffix: str, index_base: int | None) -> Iterator[str]:
    """In Gset's layout, or in dimod's for `.coo` and for node numbers with gaps."""
    energy, separator = Quadratic.of(model), _SEPARATORS.get(suffix, " ")
    numbers = _numbers(energy.nodes.labels, index_base)
    # A row for a variable without edges keeps it, and its number, for any reader.
    is_listed = np.bincount(energy.edges.ravel(), minlength=model.size) == 0
    listed = np.flatnonzero(is_listed | (energy.fields != 0))
    ends = numbers[np.concatenate([np.stack([listed, listed], axis=1), np.sort(energy.edges)])]
    weights = np.concatenate([energy.fields[listed], energy.weights])
    has_header = suffix != ".coo" and numbers[0] <= 1 and np.ptp(numbers) == len(numbers) - 1
    if energy.binary or not has_header:
        yield f"# vartype={'BINARY' if energy.binary else 'SPIN'}\n"
    if energy.offset:
        yield f"# offset={_decimal(energy.offset)}\n"
    if has_header:
        yield f"{model.size}{separator}{len(ends)}\n"
    for start in range(0, len(ends), _ROWS_AT_ONCE):
        chunk = slice(start, start + _ROWS_AT_ONCE)
        rows = zip(ends[chunk].tolist(), map(_decimal, weights[chunk].tolist()), strict=True)
        yield "".join(f"{i}{separator}{j}{separator}{weight}\n" for (i, j), weight in rows)


def _numbers(labels: Any, index_base: int | None) -> np.ndarray:
    """The model's own node numbers, if it has such and no base was asked for."""
    is_numbered = isinstance(labels, range) or all(type(label) is int for label in labels)
    if index_base is None and is_numbered and labels[0] >= 0 and labels[-1] <= MOST_VARIABLES:
        return np.array(labels)
    return np.arange(len(labels)) + int(index_base or 0)


def _decimal(value: float) -> str:
    """Exact, and without an exponent, since dimod passes over a row that has one."""
    text = repr(value + 0.0)
    if "e" in text:
        return np.format_float_positional(value, trim="-")
    # Three decimals could be taken for a group of thousands.
    return f"{text}0" if text[-4:-3] == "." else text.removesuffix(".0")
