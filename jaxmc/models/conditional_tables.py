"""What makes tables a Bayesian network: rows that are distributions, and no cycle."""

import graphlib
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmc.models.factors import FactorBlock
from jaxmc.models.names import Names
from jaxmc.support.pytree import is_traced

# Admits thirds written as 0.333.
ROUNDING = 1.001e-3
MOST_PARENTS = 31
_LONGEST_CYCLE_SHOWN = 12


class NetworkError(ValueError):
    """Knows the variable at fault, and the flat row of its table, so a reader can find the line."""

    def __init__(self, message: str, variable: int = 0, row: int | None = None) -> None:
        super().__init__(message)
        self.variable, self.row = variable, row


def ancestral_order(parents: Sequence[Sequence[int]], names: Names) -> list[int]:
    """Every variable, each after its parents."""
    try:
        return list(graphlib.TopologicalSorter(dict(enumerate(parents))).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][:-1]
    first = cycle.index(min(cycle))
    path = [names.variables[variable] for variable in cycle[first:] + cycle[: first + 1]]
    if len(path) > _LONGEST_CYCLE_SHOWN:
        path[_LONGEST_CYCLE_SHOWN - 2 : -2] = ["..."]
    message = f"a Bayesian network must have no cycle, got {' -> '.join(path)}"
    raise NetworkError(message, cycle[first])


def is_distribution(tables: Float[Any, "*rows states"]) -> Bool[Any, "*rows"]:
    return (tables >= 0).all(axis=-1) & (abs(tables.sum(axis=-1) - 1) <= ROUNDING)


def check_rows(scopes: np.ndarray, tables: np.ndarray, names: Names) -> None:
    """Raise unless each row of these equally shaped tables is a distribution."""
    valid = is_distribution(tables)
    if valid.all():
        return
    factor, *states = place = np.unravel_index(valid.argmin(), valid.shape)
    *parents, child = scopes[factor].tolist()
    pairs = zip(parents, states, strict=True)
    given = ", ".join(f"{names.variables[each]} = {names.states[each][s]}" for each, s in pairs)
    row = tables[place]
    found = f"the entry {row.min():g}" if row.min() < 0 else f"a sum of {row.sum():.7g}"
    raise NetworkError(
        f"the probabilities of {names.variables[child]}{given and ' given '}{given} must be "
        f"non-negative and sum to 1, got {found}",
        child,
        int(valid[factor].argmin()),
    )


def log_block(scopes: np.ndarray, tables: Any, names: Names) -> FactorBlock:
    """Logs of rows cleared of rounding. A traced row that is no distribution becomes NaN."""
    if not is_traced(tables):
        check_rows(scopes, tables, names)
        with np.errstate(divide="ignore"):
            logs = np.log(tables / tables.sum(axis=-1, keepdims=True))
        logs.setflags(write=False)
        return FactorBlock(scopes, logs)
    valid = is_distribution(tables)[..., None]
    is_zero = valid & (tables == 0)
    # A 1 in place of each zero keeps its gradient from being NaN.
    shares = jnp.where(is_zero, 1, tables) / tables.sum(axis=-1, keepdims=True)
    # The NaN is computed, as the log of a negative number: XLA on a CPU compiles
    # exp(where(valid, logs, nan)) to arbitrary numbers.
    logs = jnp.log(jnp.where(valid, shares, -1 - abs(tables)))
    return FactorBlock(scopes, jnp.where(is_zero, -jnp.inf, logs))
