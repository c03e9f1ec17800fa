"""Write any model as a UAI file of type MARKOV."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxmc.formats.evid import evidence_text
from jaxmc.formats.text import write_atomically
from jaxmc.formats.weights import format_logs
from jaxmc.models import Model
from jaxmc.support.errors import JaxmcWarning

_ENTRIES_AT_ONCE = 2**16


def write_uai(model: Model, path: Path) -> None:
    files = {path: _model_text(model)}
    beside = path.with_name(f"{path.name}.evid")
    if model.evidence is not None:
        files[beside] = evidence_text(model)
    write_atomically(files)
    if model.evidence is None and beside.exists():
        message = f"{beside} was left as it is, although the model saved beside it has no evidence"
        warnings.warn(message, JaxmcWarning, stacklevel=3)


def _model_text(model: Model) -> Iterator[str]:
    blocks = [block for block in model.factor_blocks() if len(block.scopes)]
    yield f"MARKOV\n{model.size}\n{' '.join(map(str, model.cardinalities.tolist()))}\n"
    yield f"{sum(len(block.scopes) for block in blocks)}\n"
    for block in blocks:
        for scopes in _chunks(block.scopes):
            for scope in scopes.tolist():
                yield " ".join(map(str, [len(scope), *scope])) + "\n"
    for block in blocks:
        for tables in _chunks(np.asarray(block.log_tables, np.float64)):
            # A model that went through jit or an optimiser has not been checked since.
            if not (tables < np.inf).all():
                raise ValueError("model must have parameters free of NaN and +inf to be saved")
            for entries in format_logs(tables).tolist():
                yield f"\n{len(entries)}\n{' '.join(entries)}\n"


def _chunks(array: np.ndarray) -> Iterator[np.ndarray]:
    """A few flattened rows at a time, so that a large model is never all in memory as text."""
    step = _ENTRIES_AT_ONCE // max(array[0].size, 1) + 1
    for start in range(0, len(array), step):
        rows = array[start : start + step]
        yield rows.reshape(len(rows), array[0].size)
