"""An upper bound on log Z at any width, by Hölder's inequality."""

import math

import numpy as np

from jaxmc.exact.interactions import count_free, is_free
from jaxmc.exact.planning import MOST_ENTRIES, order_at_any_width
from jaxmc.exact.tables import LOWEST, Table, checked_beta, log_product, log_tables
from jaxmc.models import MarkovLogic, Model
from jaxmc.models.base import check_model
from jaxmc.models.logic.tables import table_entries
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.variational.minibuckets.draws import Bucket, MiniBuckets
from jaxmc.variational.minibuckets.splitting import split_buckets

DEFAULT_ENTRIES = 2**22
# Each factor takes a few steps of Python.
_MOST_QUICK_FACTORS, _FACTORS_PER_SECOND = 2**14, 2**11
_ENTRIES_PER_SECOND = 2**22
# Far above float64's rounding, for each unit of the magnitudes that were added.
ROUNDING = 1e-12


def mini_bucket_bound(
    model: Model, beta: float = 1.0, *, max_entries: int = DEFAULT_ENTRIES
) -> float:
    """An upper bound on log Z that always holds, by weighted mini-bucket elimination.

    Args:
        model: any model with concrete parameters.
        beta: one inverse temperature.
        max_entries: the most entries that all the tables together may have. Time and memory are
            in proportion. More usually tighten the bound, and enough make it exact.

    >>> import jaxmc
    >>> print(f"{mini_bucket_bound(jaxmc.ising((4, 4)), beta=0.2):.4f}")
    11.7715
    """
    entries = checks.integer("max_entries", max_entries, maximum=MOST_ENTRIES)
    return mini_buckets(check_model(model), checked_beta(beta), entries).log_bound


def is_quick(model: Model, seconds: float = math.inf) -> bool:
    """Whether the default bound takes a few seconds at most, and a small part of `seconds`."""
    most = min(_MOST_QUICK_FACTORS, seconds * _FACTORS_PER_SECOND)
    if count_free(model) > most:
        return False
    if isinstance(model, MarkovLogic) and model.structure.open_formulas > most:
        return False
    scopes = model.scopes()
    few = sum(map(len, scopes)) <= most
    return few and table_entries(scopes, model.cardinalities) <= DEFAULT_ENTRIES


def affordable_mini_buckets(model: Model, beta: float, deadline: Deadline) -> MiniBuckets | None:
    """Build the default mini-buckets, or smaller ones if time is short, or None if it runs out."""
    if (seconds := deadline.left()) <= 0:
        return None
    # Whole powers of two, so that the clock seldom changes the answer.
    entries = 2 ** int(math.log2(np.clip(seconds * _ENTRIES_PER_SECOND, 1, DEFAULT_ENTRIES)))
    try:
        return mini_buckets(model, beta, entries, deadline)
    except OutOfTime:
        return None


def mini_buckets(
    model: Model, beta: float, entries: int, deadline: Deadline = NEVER
) -> MiniBuckets:
    """One pass of elimination, with equal weights and matched marginals in each split bucket."""
    factors = model.factors().tempered(beta)
    variables = np.flatnonzero(is_free(model))[order_at_any_width(model, deadline)]
    sizes = factors.cardinalities[variables].tolist()
    tables = list(log_tables(factors, variables, deadline))
    originals, terms, buckets = len(tables), [factors.constant], []
    # An entry far below its table's peak counts only if it cannot be avoided, and then it shows in
    # the terms.
    peaks = [table.values.max() for table in deadline.over(tables)]
    plan = split_buckets([table.scope for table in tables], sizes, entries, deadline)
    for parts in plan:
        members = [number for part in parts for number in part.tables]
        own = [tables[number] for number in members if number < originals]
        buckets.append(Bucket(own, [tables[number] for number in members if number >= originals]))
        products = [
            log_product((tables[n] for n in part.tables), part.scope, sizes, deadline)
            for part in parts
        ]
        for part, message in zip(parts, _messages(products), strict=True):
            terms.append(float(message.max()))
            message -= max(terms[-1], LOWEST)
            tables.append(Table(part.scope[1:], message))
    magnitude = len(sizes) + sum(abs(each) for each in (*peaks, *terms) if each > -math.inf)
    log_bound = math.fsum(terms) + ROUNDING * float(magnitude)
    is_exact = all(len(parts) == 1 for parts in plan)
    return MiniBuckets(model, log_bound, is_exact, factors.constant, variables, buckets)


def _messages(products: list[np.ndarray]) -> list[np.ndarray]:
    """Each of k tables gives its k-norm over the first axis. It uses up `products`.

    First they trade terms in that variable, which add up to zero, so that all favour its states
    alike. That is where Hölder's inequality is tightest.
    """
    count = len(products)
    rows = [product.reshape(len(product), -1) for product in products]
    with np.errstate(divide="ignore", under="ignore"):
        if count > 1:
            marginals = np.array([_log_sum_exp(count * each, axis=1) for each in rows])
            allowed = (marginals > -np.inf).all(axis=0)
            marginals = np.where(allowed, marginals, 0.0)
            shifts = np.where(allowed, marginals.mean(axis=0) - marginals, -np.inf)
            for each, shift in zip(rows, shifts, strict=True):
                each *= count
                each += shift[:, None]
        messages = [_log_sum_exp(each, axis=0) / count for each in rows]
    return [each.reshape(whole.shape[1:]) for each, whole in zip(messages, products, strict=True)]


def _log_sum_exp(values: np.ndarray, axis: int) -> np.ndarray:
    """In place."""
    peaks = values.max(axis=axis, keepdims=True, initial=LOWEST)
    values -= peaks
    return np.log(np.exp(values, out=values).sum(axis=axis)) + peaks.squeeze(axis)
