"""Whether a permutation keeps the energy: the summed table of every set of variables must agree."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from jaxmc.models import FactorBlock, Model
from jaxmc.models.factors import condition, merge_blocks
from jaxmc.models.pairwise import Pairwise
from jaxmc.symmetry.rows import distinct_rows, grouped

_ROUNDING_PER_TERM = 2 * np.finfo(np.float64).eps


def comparable_blocks(model: Model) -> tuple[FactorBlock, ...]:
    """The factors in float64, in blocks that any symmetry maps to themselves."""
    if isinstance(model, Pairwise):
        # A bond's table is its coupling times one symmetric matrix, so the coupling stands for it.
        couplings = np.asarray(model.edge_couplings(), np.float64).reshape(-1, 1, 1)
        fields = np.broadcast_to(model.site_tables(), (*model.shape, model.max_states))
        sites = np.arange(model.size)[:, None]
        return (
            FactorBlock(sites, fields.reshape(model.size, -1).astype(np.float64)),
            FactorBlock(model.structure.edge_list(), couplings),
        )
    nothing = np.zeros(0, np.int32)
    blocks = condition(model.cardinalities, model.factor_blocks(), nothing, nothing).blocks
    return merge_blocks(transposed(block, _axes_by_length(block)) for block in blocks)


def check_keeps_energy(
    name: str, permutation: np.ndarray, model: Model, blocks: tuple[FactorBlock, ...]
) -> None:
    for block in blocks:
        if not len(block.scopes):
            continue
        moved = FactorBlock(permutation[block.scopes], block.log_tables)
        for scope, states, expected, found in _first_difference(moved, block):
            sources = np.argsort(permutation)[scope].tolist()
            is_bond = isinstance(model, Pairwise) and len(scope) == 2
            quantity = "coupling" if is_bond else f"log weight at the states {states}"
            raise ValueError(
                f"{name} must keep the energy, but it sends the variables {sources} to {scope}: "
                f"expected their total {quantity} to stay {expected}, got {found}"
            )


def _first_difference(
    moved: FactorBlock, original: FactorBlock
) -> Iterator[tuple[list[int], list[int], float, float]]:
    """A scope, states, and the two blocks' unequal totals there; or nothing."""
    (both,) = merge_blocks([with_sorted_scopes(moved), with_sorted_scopes(original)])
    scopes, scope_of = distinct_rows(both.scopes)
    rows = len(scope_of)
    adder = scipy.sparse.csc_array((np.ones(rows), scope_of, np.arange(rows + 1)))
    tables, half = both.log_tables.reshape(rows, -1), rows // 2
    expected, found = adder[:, :half] @ tables[:half], adder[:, half:] @ tables[half:]
    magnitude = adder @ np.where(np.isfinite(tables), np.abs(tables), 0)
    tolerance = _ROUNDING_PER_TERM * np.bincount(scope_of)[:, None] * magnitude
    with np.errstate(invalid="ignore"):  # Two zero weights are equal, though their gap is NaN.
        differs = ~((expected == found) | (np.abs(expected - found) <= tolerance))
    if differs.any():
        row, entry = np.unravel_index(differs.argmax(), differs.shape)
        states = [int(state) for state in np.unravel_index(entry, both.log_tables.shape[1:])]
        yield scopes[row].tolist(), states, expected[row, entry], found[row, entry]


def with_sorted_scopes(block: FactorBlock) -> FactorBlock:
    """Each scope in order of cardinality, then of variable, so that the table keeps its shape."""
    lengths = np.broadcast_to(block.log_tables.shape[1:], block.scopes.shape)
    (merged,) = merge_blocks(
        transposed(FactorBlock(block.scopes[rows], block.log_tables[rows]), order)
        for order, rows in grouped(np.lexsort((block.scopes, lengths)))
    )
    return merged


def _axes_by_length(block: FactorBlock) -> np.ndarray:
    return np.argsort(block.log_tables.shape[1:], kind="stable")


def transposed(block: FactorBlock, axes: np.ndarray) -> FactorBlock:
    return FactorBlock(block.scopes[:, axes], block.log_tables.transpose(0, *(axes + 1)))
