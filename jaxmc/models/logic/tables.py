"""Ground formulas as dense factor tables, for the methods that work on those."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxmc.models.factors import FactorBlock
from jaxmc.models.logic.clauses import HARD, GroundFormulas, Indicators
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import array_module

MOST_TABLE_ENTRIES = 2**26


def scope_groups(
    formulas: GroundFormulas, cardinalities: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows and scopes of each group of formulas whose tables would have one shape."""
    scopes = Indicators(cardinalities).scopes(formulas.literals.array)
    shapes = np.append(cardinalities, 0)[scopes]
    order = np.lexsort(shapes.T)
    changes = np.flatnonzero(np.diff(shapes[order], axis=0).any(axis=1))
    for rows in np.split(order, changes + 1):
        yield rows, scopes[rows, : np.count_nonzero(shapes[rows[0]])]


def table_entries(scopes: Iterable[np.ndarray], cardinalities: np.ndarray) -> float:
    """The size of dense tables over these blocks of scopes, without making them."""
    bits = (np.log2(cardinalities[block]).sum(axis=1) for block in scopes)
    return float(sum(np.exp2(np.minimum(each, 64)).sum() for each in bits))


def dense_blocks(
    blocks: tuple[GroundFormulas, ...], cardinalities: np.ndarray, weights: Any
) -> list[FactorBlock]:
    groups = [(each, *group) for each in blocks for group in scope_groups(each, cardinalities)]
    shapes = [cardinalities[scopes[0]].tolist() for *_, scopes in groups]
    entries = sum(len(g[1]) * math.prod(shape) for g, shape in zip(groups, shapes, strict=True))
    if entries > MOST_TABLE_ENTRIES:
        raise IntractableError(
            f"this needs the ground formulas as tables, which need 2^{math.log2(entries):.0f} "
            f"entries (the widest formula has {max(map(len, shapes))} variables), and the limit is "
            '2^26; marginals by "gibbs" and "mc-sat" work on the clauses themselves'
        )
    xp, indicators, dense = array_module(weights), Indicators(cardinalities), []
    for (formulas, rows, scopes), shape in zip(groups, shapes, strict=True):
        true = _truth_tables(formulas.literals.array[rows], scopes, shape, indicators)
        true ^= formulas.negated
        sources = formulas.sources.array[rows][:, None]
        if_true = xp.append(weights, 0.0)[sources]
        tables = xp.where(true, if_true, np.where(sources == HARD, -np.inf, 0.0))
        dense.append(FactorBlock(scopes, tables.reshape(len(rows), *shape)))
    return dense


def _truth_tables(
    literals: np.ndarray, scopes: np.ndarray, shape: list[int], indicators: Indicators
) -> np.ndarray:
    """(formulas, assignments of the scope): whether every clause holds."""
    strides = np.array([math.prod(shape[place + 1 :]) for place in range(len(shape))], np.int32)
    sizes, assignments = np.array(shape, np.int32), np.arange(math.prod(shape), dtype=np.int32)
    every = np.ones((len(literals), len(assignments)), bool)
    for clause in np.moveaxis(literals, 1, 0):
        some = np.zeros_like(every)
        for literal in clause.T[..., None]:
            place = (scopes == indicators.variables_in(literal)).argmax(axis=1, keepdims=True)
            matches = assignments // strides[place] % sizes[place] == indicators.state[literal >> 1]
            some |= matches ^ (literal & 1).astype(bool)
        every &= some
    return every
