"""A dense or sparse matrix of couplings as a list of edges."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxmc.support import checks

# The asymmetry that float32 arithmetic leaves, as a share of the strongest coupling of a spin.
_ROUNDING = 1e-6


def matrix_couplings(matrix: Any) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of spins, each coupled pair once, and its coupling."""
    square = _sparse(matrix)
    if (diagonal := square.diagonal()).any():
        first = int(np.flatnonzero(diagonal)[0])
        raise ValueError(
            f"source must have zeros on its diagonal, got {diagonal[first]:g} at {[first, first]}, "
            "which could be a field, a constant or a QUBO's linear term; clear it, and pass any "
            "fields in fields"
        )
    upper, lower = (
        scipy.sparse.triu(square, format="csr"),
        scipy.sparse.triu(square.T, format="csr"),
    )
    if upper.nnz and lower.nnz:
        _check_symmetric(upper, lower)
        pairs = ((upper + lower) / 2).tocoo()
    else:
        pairs = (upper + lower).tocoo()
    return square.shape[0], np.stack([pairs.row, pairs.col], axis=1), pairs.data


def _sparse(matrix: Any) -> Any:
    """A copy in float64, with repeated entries summed and no stored zeros."""
    if not scipy.sparse.issparse(matrix):
        matrix = checks.real_array("source", matrix)
    if len(matrix.shape) != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(
            f"source must be a square matrix, got shape {matrix.shape}; ising_graph takes edges"
        )
    checks.integer("the side of source", matrix.shape[0])
    entries = scipy.sparse.coo_array(matrix)
    values = checks.real_array("the entries of source", entries.data).copy()
    square = scipy.sparse.csr_array((values, entries.coords), entries.shape)
    square.eliminate_zeros()
    return square


def _check_symmetric(upper: Any, lower: Any) -> None:
    # Each pair is held to its own spins' scale, which a strong bond elsewhere must not loosen.
    gaps, magnitudes = abs(upper - lower).tocoo(), abs(upper) + abs(lower)
    scales = (magnitudes + magnitudes.T).max(axis=1).toarray().ravel()
    beyond = gaps.data > _ROUNDING * np.minimum(scales[gaps.row], scales[gaps.col])
    if beyond.any():
        row, column = int(gaps.row[beyond][0]), int(gaps.col[beyond][0])
        raise ValueError(
            f"source must be symmetric or triangular, got {upper[row, column]:.9g} at "
            f"{[row, column]} and {lower[row, column]:.9g} at {[column, row]}; pass J + J.T if "
            "both entries count, or (J + J.T) / 2 for their mean"
        )
