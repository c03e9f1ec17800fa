"""Dense log tables over a few free variables, and the way from a model to them and back."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.models import Factors, Model
from jaxmc.support import checks

# A floor for peaks, so that taking one off a table of -inf gives no NaN.
LOWEST = np.finfo(np.float64).min


class Table(NamedTuple):
    """One axis for each variable of `scope`, which is sorted."""

    scope: list[int]
    values: np.ndarray


def checked_beta(beta: Any) -> float:
    return float(checks.real_array("beta", checks.number("beta", beta)))


def log_tables(factors: Factors, variables: np.ndarray) -> Iterator[Table]:
    """Every factor, with each free variable renamed to its position in `variables`."""
    position = np.zeros(len(factors.cardinalities), np.intp)
    position[variables] = np.arange(len(variables))
    for block in factors.blocks:
        scopes = position[block.scopes]
        rows = np.sort(scopes).tolist(), np.argsort(scopes).tolist(), block.log_tables
        for scope, axes, values in zip(*rows, strict=True):
            yield Table(scope, values.transpose(axes))


def log_product(tables: Iterable[Table], scope: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
    """The sum of the tables, as a new array over `scope`. Variable v has `sizes[v]` states."""
    total = np.zeros([1] * len(scope))
    for own, values in tables:
        total = total + values.reshape([sizes[each] if each in own else 1 for each in scope])
    shape = tuple(sizes[each] for each in scope)
    return np.asarray(total) if total.shape == shape else np.broadcast_to(total, shape).copy()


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
