"""Write a Bayesian network as a UAI file of type BAYES, and any other model as MARKOV."""

from collections.abc import Iterator

import numpy as np

from jaxmc.formats.weights import format_logs
from jaxmc.models import BayesianNetwork, FactorBlock, Model

_ENTRIES_AT_ONCE = 2**16


def uai_text(model: Model) -> Iterator[str]:
    blocks = [block for block in model.factor_blocks() if len(block.scopes)]
    kind = "MARKOV"
    if isinstance(model, BayesianNetwork):
        model.check_tables()
        kind, blocks = "BAYES", _by_child(blocks)
    yield f"{kind}\n{model.size}\n{' '.join(map(str, model.cardinalities.tolist()))}\n"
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


def _by_child(blocks: list[FactorBlock]) -> list[FactorBlock]:
    """Other programs expect table i to be that of variable i."""
    singles = (
        FactorBlock(scope[None], table[None])
        for scopes, tables in blocks
        for scope, table in zip(scopes, np.asarray(tables), strict=True)
    )
    return sorted(singles, key=lambda single: single.scopes[0, -1])


def _chunks(array: np.ndarray) -> Iterator[np.ndarray]:
    """A few flattened rows at a time, so that a large model is never all in memory as text."""
    step = _ENTRIES_AT_ONCE // max(array[0].size, 1) + 1
    for start in range(0, len(array), step):
        rows = array[start : start + step]
        yield rows.reshape(len(rows), array[0].size)
