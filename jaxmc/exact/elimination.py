"""Bucket elimination: log Z from a pass up the bucket tree, and marginals from a pass down."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxmc.exact.interactions import count_free, is_free
from jaxmc.exact.ordering import TooCostly
from jaxmc.exact.planning import DEFAULT_ENTRIES, MOST_ENTRIES, MOST_VARIABLES, plan
from jaxmc.exact.tables import Table, checked_beta, log_product, log_tables, padded_marginals
from jaxmc.models import Model
from jaxmc.models.base import check_model
from jaxmc.support import checks
from jaxmc.support.errors import IntractableError

_LOWEST = np.finfo(np.float64).min


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination:
    """Exact answers for one beta.

    Attributes:
        log_z: the natural log of the partition function; -inf for impossible evidence.
        marginals: indexed by state and padded with zeros. None if they were not asked for, or
            if the evidence is impossible.
        width: the most variables in one table, less one.
    """

    log_z: float
    marginals: Float[np.ndarray, "*shape max_states"] | None
    width: int


def eliminate(
    model: Model, beta: float = 1.0, *, marginals: bool = True, max_entries: int = DEFAULT_ENTRIES
) -> Elimination:
    """Sum the variables out one at a time, in the cheapest of several orders.

    Args:
        model: any model with concrete parameters.
        beta: one inverse temperature.
        marginals: whether to find them too, which keeps every table, at 8 bytes an entry.
        max_entries: the most entries that all the tables together may have.

    Raises:
        IntractableError: if no order fits `max_entries`, or past 2^20 free variables.

    >>> import jaxmc
    >>> round(eliminate(jaxmc.ising((4, 4)), beta=0.2).log_z, 6)
    11.77147
    """
    beta = checked_beta(beta)
    max_entries = checks.integer("max_entries", max_entries, maximum=MOST_ENTRIES)
    ordering = plan(check_model(model), max_entries)
    if isinstance(ordering, TooCostly):
        raise IntractableError(_refusal(model, ordering.width, max_entries))
    factors = model.factors().tempered(beta)
    variables = np.flatnonzero(is_free(model))[ordering.vertices]
    sizes = factors.cardinalities[variables].tolist()
    with np.errstate(divide="ignore", under="ignore"):
        log_sum, conditionals = _upward(log_tables(factors, variables), sizes, keep=marginals)
        log_z = factors.constant + log_sum
        if not marginals or log_z == -math.inf:
            return Elimination(log_z, None, ordering.cost.width)
        padded = padded_marginals(model, variables[::-1], _downward(conditionals))
    return Elimination(log_z, padded, ordering.cost.width)


def _upward(tables: Iterable[Table], sizes: list[int], keep: bool) -> tuple[float, list[Table]]:
    """log Z and, if kept, each variable's probabilities given the later ones in its table."""
    buckets: dict[int, list[Table]] = {variable: [] for variable in range(len(sizes))}
    for table in tables:
        buckets[table.scope[0]].append(table)
    scales, conditionals = [], []
    for variable in range(len(sizes)):
        bucket = sorted(buckets.pop(variable), key=lambda table: table.values.size)
        scope = sorted({variable}.union(*(table.scope for table in bucket)))
        weights = log_product(bucket, scope, sizes)
        # Each column has its own shift: one that is negligible here may dominate later.
        peaks = weights.max(axis=0, keepdims=True, initial=_LOWEST)
        weights -= peaks
        totals = np.exp(weights, out=weights).sum(axis=0, keepdims=True)
        message = np.add(peaks, np.log(totals), out=peaks)
        # Messages peak at 0, so that a large log Z costs the marginals no digits.
        scales.append(float(message.max()))
        if scales[-1] == -math.inf:
            return -math.inf, []
        if len(scope) > 1:
            message -= scales[-1]
            buckets[scope[1]].append(Table(scope[1:], message))
        if keep:
            weights /= np.maximum(totals, 1.0)  # A total is at least 1, or 0 where forbidden.
            conditionals.append(Table(scope, weights))
    return math.fsum(scales), conditionals


def _downward(conditionals: list[Table]) -> Iterable[np.ndarray]:
    """Each variable's marginal, last first. It uses up `conditionals`."""
    children: list[list[Table]] = [[] for _ in conditionals]
    for table in conditionals:
        if len(table.scope) > 1:
            children[table.scope[1]].append(table)
    while conditionals:
        # Its parent came earlier and made this table a joint distribution.
        joint = conditionals.pop()
        for scope, values in children.pop():
            values *= _summed_to(joint, scope).reshape(1, *values.shape[1:])
        yield joint.values.reshape(len(joint.values), -1).sum(axis=1)


def _summed_to(joint: Table, kept: list[int]) -> np.ndarray:
    """Sum out one axis at a time from the front, which NumPy does far faster than all at once."""
    values, leading = joint.values, 1
    for variable, size in zip(joint.scope, joint.values.shape, strict=True):
        if variable in kept:
            leading *= size
        else:
            values = np.einsum("ijk->ik", values.reshape(leading, size, -1))
    return values


def _refusal(model: Model, width: int, max_entries: int) -> str:
    free = count_free(model)
    if free > MOST_VARIABLES and not width:
        reason = f"it has {free} free variables and elimination takes at most {MOST_VARIABLES}"
    else:
        reason = (
            f"the best order found has width {width} or more, "
            f"and its tables need over max_entries={max_entries} entries"
        )
    return (
        f"the {model.describe()} is too large for exact elimination: {reason}. "
        'Sample instead, with method="gibbs" for marginals or method="anneal" for log Z'
    )
