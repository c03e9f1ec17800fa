"""Dense log tables over a few free variables, and the way from a model to them and back."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.models import Factors, Model
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, STEP, Deadline

# A floor for peaks, so that taking one off a table of -inf gives no NaN.
LOWEST = np.finfo(np.float64).min
# Larger tables are worked on in pieces, between which a deadline can be checked.
PIECE_ENTRIES = 2**18
_ROWS_AT_ONCE = 2**14


class Table(NamedTuple):
    """One axis for each variable of `scope`, which is sorted."""

    scope: list[int]
    values: np.ndarray


def checked_beta(beta: Any) -> float:
    return float(checks.real_array("beta", checks.number("beta", beta)))


def log_tables(
    factors: Factors, variables: np.ndarray, deadline: Deadline = NEVER
) -> Iterator[Table]:
    """Every factor, with each free variable renamed to its position in `variables`."""
    position = np.zeros(len(factors.cardinalities), np.intp)
    position[variables] = np.arange(len(variables))
    for block in factors.blocks:
        for first in range(0, len(block.scopes), _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            scopes = position[block.scopes[some]]
            deadline.spend(STEP * len(scopes))
            rows = np.sort(scopes).tolist(), np.argsort(scopes).tolist(), block.log_tables[some]
            for scope, axes, values in zip(*rows, strict=True):
                yield Table(scope, values.transpose(axes))


def log_product(
    tables: Iterable[Table],
    scope: Sequence[int],
    sizes: Sequence[int] | Mapping[int, int],
    deadline: Deadline = NEVER,
) -> np.ndarray:
    """The sum of the tables, as a new array over `scope`. Variable v has `sizes[v]` states."""
    total = np.zeros([1] * len(scope))
    deadline.spend(STEP)
    for own, values in tables:
        total = total + values.reshape([sizes[each] if each in own else 1 for each in scope])
        deadline.spend(STEP + total.size)
    shape = tuple(sizes[each] for each in scope)
    return np.asarray(total) if total.shape == shape else np.broadcast_to(total, shape).copy()


def pieces(shape: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Cut an array into pieces of about `PIECE_ENTRIES`, each with the whole first axis."""
    cuts, entries = [[slice(0, shape[0])]], math.prod(shape)
    for side in shape[1:]:
        entries //= side
        step = min(side, max(1, PIECE_ENTRIES // entries))
        cuts.append([slice(first, min(first + step, side)) for first in range(0, side, step)])
        entries *= step
    return itertools.product(*cuts)


def log_product_pieces(
    tables: Sequence[Table], scope: Sequence[int], sizes: Sequence[int], deadline: Deadline
) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Yield each of the `pieces` of `log_product`, after its place in the whole."""
    shaped = [Table(own, values.reshape([sizes[each] for each in own])) for own, values in tables]
    for piece in pieces([sizes[each] for each in scope]):
        states = dict(zip(scope, piece, strict=True))
        parts = (Table(own, values[tuple(states[each] for each in own)]) for own, values in shaped)
        lengths = {each: some.stop - some.start for each, some in states.items()}
        yield piece, log_product(parts, scope, lengths, deadline)


def padded_marginals(
    model: Model, variables: np.ndarray, marginals: Iterable[np.ndarray]
) -> np.ndarray:
    """Shape (*shape, max_states) from the free variables' marginals. The others are one-hot."""
    held = np.zeros(model.size, np.intp)
    held[model.observed] = model.observed_states
    padded = np.zeros((model.size, model.max_states))
    padded[np.arange(model.size), held] = 1.0
    for variable, marginal in zip(variables.tolist(), marginals, strict=True):
        padded[variable, : len(marginal)] = marginal / marginal.sum()
    return padded.reshape(*model.shape, -1)
