"""Sorting, grouping and hashing the rows of arrays."""

import math
from collections.abc import Iterator

import numpy as np

# What it costs to sort or hash one entry, as work for `Deadline.spend`.
SORTING = 16
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def hash_integers(first: np.ndarray, *others: np.ndarray | int) -> np.ndarray:
    """Hash each tuple of integers to 64 bits by SplitMix64. Sums of these hash multisets."""
    hashes = first.astype(np.uint64) + _GOLDEN
    for mixer in _MIXERS:
        hashes ^= hashes >> 30
        hashes *= mixer
    hashes ^= hashes >> 31
    if not others:
        return hashes
    return hash_integers(hashes + np.asarray(others[0]).astype(np.uint64), *others[1:])


def bits_of(values: np.ndarray) -> np.ndarray:
    """Convert numbers to integers that are equal exactly where the numbers are."""
    return (values.astype(np.float64) + 0.0).view(np.uint64)  # Adding 0 turns -0 into 0.


def row_keys(rows: np.ndarray, bound: int | None = None) -> np.ndarray:
    """Make one sortable scalar for each row, without collisions. Entries lie in `range(bound)`."""
    width = rows.shape[1]
    if bound is not None and width * math.log2(max(bound, 2)) < 63:
        keys = np.zeros(len(rows), np.int64)
        for column in rows.T:
            keys = keys * bound + column
        return keys
    return np.ascontiguousarray(rows).view(f"V{width * rows.itemsize}")[:, 0]


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute `np.unique(rows, axis=0, return_inverse=True)` in any order, many times faster."""
    if (rows == rows[:1]).all():
        return rows[:1], np.zeros(len(rows), np.int64)
    bound = int(rows.max()) + 1 if rows.dtype.kind in "bi" and rows.min() >= 0 else None
    keys, inverse = np.unique(row_keys(rows, bound), return_inverse=True)
    examples = np.empty(len(keys), np.int64)
    examples[inverse] = np.arange(len(rows))
    return rows[examples], inverse


def row_numbers(*columns: np.ndarray) -> np.ndarray:
    """Number the rows from 0, so that numbers are equal exactly where all the columns are."""
    return distinct_rows(np.column_stack(columns))[1]


def grouped(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each distinct row with the indices where it occurs."""
    distinct, inverse = distinct_rows(rows)
    places = np.split(np.argsort(inverse, kind="stable"), np.cumsum(np.bincount(inverse)))
    return zip(distinct, places[:-1], strict=True)


def same_rows(some: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether two arrays have the same rows, equally often."""
    numbers = row_numbers(np.concatenate([some, others]))
    return np.array_equal(np.sort(numbers[: len(some)]), np.sort(numbers[len(some) :]))
