"""Factors as the edges of a hypergraph, whatever order their scopes were written in."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxmc.models import FactorBlock
from jaxmc.models.factors import merge_blocks
from jaxmc.support.deadline import STEP, Deadline
from jaxmc.symmetry.invariance import transposed, with_sorted_scopes
from jaxmc.symmetry.rows import SORTING, bits_of, distinct_rows, grouped, mixed, row_numbers
from jaxmc.symmetry.search.hypergraph import Edges

MOST_ORDERS = 720
_MOST_ORDERED_ENTRIES = 2**26


def totals(block: FactorBlock) -> FactorBlock:
    """One table for each set of variables, as bits. Tables of zeros are left out."""
    scopes, tables = with_sorted_scopes(block)
    scopes, scope_of = distinct_rows(scopes)
    counts, order = np.bincount(scope_of), np.argsort(scope_of)
    starts, summed = np.cumsum(counts) - counts, np.empty((len(scopes), *tables.shape[1:]))
    for (count,), rows in grouped(counts[:, None]):
        terms = tables[order[starts[rows, None] + np.arange(count)]]
        # Sorted, so that the rounding does not depend on the order of the factors.
        summed[rows] = np.sort(terms, axis=1).cumsum(axis=1)[:, -1] if count > 1 else terms[:, 0]
    matters = _flat(summed).any(axis=1)
    return FactorBlock(scopes[matters], bits_of(summed[matters]))


def axis_hashes(block: FactorBlock) -> np.ndarray:
    """(factors, arity): a hash of what each argument does, the same in any order of the others."""
    entries, shape = mixed(block.log_tables), block.log_tables.shape[1:]
    hashes = np.empty(block.scopes.shape, np.uint64)
    for axis, side in enumerate(shape):
        slices = entries.reshape(len(entries), math.prod(shape[:axis]), side, -1)
        hashes[:, axis] = mixed(np.einsum("fbsa->fs", slices), np.arange(side)).sum(axis=1)
    return hashes


def edges_of(block: FactorBlock, hashes: np.ndarray, deadline: Deadline) -> tuple[Edges, bool]:
    """The edges, and whether every order that could matter was tried.

    Arguments that a table treats alike share a port. A table with any other symmetry becomes one
    edge for each order of its scope that gives its standard form.
    """
    shape = block.log_tables.shape[1:]
    ranks = (hashes[:, :, None] > hashes[:, None, :]).sum(axis=2)
    parts, seats, complete = [], [], True
    for pattern, rows in grouped(np.hstack([ranks, _first_alike(block, hashes, deadline)])):
        ties = _tied_classes(shape, *np.split(pattern, 2))
        tries = math.prod(math.factorial(len(tie)) for tie in ties)
        affordable = tries <= min(MOST_ORDERS, _MOST_ORDERED_ENTRIES / block.log_tables.size)
        complete &= affordable
        orders = list(itertools.islice(_orders(ties), tries if affordable else 1))
        sizes = [len(alike) for tie in ties for alike in tie]
        seat = np.repeat(np.arange(len(sizes)), sizes)
        for part in _standard_forms(
            FactorBlock(*(array[rows] for array in block)), orders, deadline
        ):
            parts.append(part)
            seats.append(np.broadcast_to(seat, part.scopes.shape))
    ((scopes, tables),) = merge_blocks(parts)
    ports = row_numbers(_flat(tables))[:, None] * len(shape) + np.concatenate(seats)
    return Edges(scopes, ports), complete


def _first_alike(block: FactorBlock, hashes: np.ndarray, deadline: Deadline) -> np.ndarray:
    """For each axis, the first that it can be swapped with and leave the table as it is."""
    shape = block.log_tables.shape[1:]
    first = np.tile(np.arange(len(shape)), (len(hashes), 1))
    for low, high in itertools.combinations(range(len(shape)), 2):
        undecided = (first[:, low] == low) & (first[:, high] == high)
        rows = np.flatnonzero(undecided & (hashes[:, low] == hashes[:, high]))
        if len(rows) and shape[low] == shape[high]:
            tables = block.log_tables[rows]
            deadline.spend(tables.size)
            first[rows[_flat(tables == tables.swapaxes(low + 1, high + 1)).all(axis=1)], high] = low
    return first


def _tied_classes(
    shape: tuple[int, ...], ranks: np.ndarray, first: np.ndarray
) -> list[list[list[int]]]:
    """Classes of alike axes in a standard order, with those that it cannot part in one list."""
    ties = defaultdict(list)
    for axis in np.unique(first):
        alike = np.flatnonzero(first == axis).tolist()
        ties[shape[axis], ranks[axis], len(alike)].append(alike)
    return [ties[key] for key in sorted(ties)]


def _orders(ties: list[list[list[int]]]) -> Iterator[list[int]]:
    """Lazily, since `itertools.product` would list each tie's permutations first."""
    if not ties:
        yield []
        return
    for classes in itertools.permutations(ties[0]):
        yield from ([*itertools.chain(*classes), *rest] for rest in _orders(ties[1:]))


def _standard_forms(
    block: FactorBlock, orders: list[list[int]], deadline: Deadline
) -> Iterator[FactorBlock]:
    """Each factor in all the orders that give its table the lowest hash."""
    work = STEP + SORTING * block.log_tables.size
    forms = [transposed(block, np.array(order)) for order in deadline.over(orders, work)]
    if len(forms) == 1:
        yield forms[0]
        return
    places = mixed(np.arange(block.log_tables[0].size))
    entries = (_flat(form.log_tables) for form in deadline.over(forms, work))
    hashes = np.array([mixed(each ^ places).sum(axis=1) for each in entries])
    for form, is_lowest in zip(forms, hashes == hashes.min(axis=0), strict=True):
        yield FactorBlock(form.scopes[is_lowest], form.log_tables[is_lowest])


def _flat(tables: np.ndarray) -> np.ndarray:
    return tables.reshape(len(tables), math.prod(tables.shape[1:]))
