"""The mean-field bound E_q[-beta E] + H(q), and the fields that maximise it tree by tree."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmc.exact.cliques import calibrate
from jaxmc.variational.factorised.family import Family, Tables
from jaxmc.variational.logs import (
    along,
    below_peak,
    finite_part,
    log_sum_exp,
    mean_log,
    normalised,
    other_axes,
    total,
)

ByState: TypeAlias = Float[Array, "states variables"]

# In units of the precision, for each unit of the terms' magnitudes.
_ROUNDING = 32


class Member(NamedTuple):
    """One distribution of the family."""

    log_normaliser: Float[Array, ""]
    probabilities: ByState
    kept: list[Array]


def member(family: Family, tables: Tables, fields: ByState) -> Member:
    if family.cliques is None:
        return Member(log_sum_exp(fields, 0).sum(), normalised(fields, 0), [])
    blocks = [fields[:count, variables].T for count, variables in family.groups]
    log_z, probabilities, beliefs = calibrate(family.cliques, [*tables.kept, *blocks])
    return Member(log_z, probabilities.T, list(beliefs[: len(tables.kept)]))


def objective(family: Family, tables: Tables, fields: ByState) -> Float[Array, ""]:
    """The kept factors cancel between the energy and the entropy."""
    log_normaliser, probabilities, _ = member(family, tables, fields)
    own = expected(tables.own, [probabilities], (0,))
    outside = total([own, *cut_expectations(family, tables.cut, probabilities)])
    return log_normaliser - mean_log([probabilities], [fields]) + outside + tables.constant


def beliefs_and_entropy(family: Family, tables: Tables, fields: ByState) -> tuple[Tables, Array]:
    log_normaliser, probabilities, kept = member(family, tables, fields)
    cut = []
    for (scopes, _), table in zip(family.cuts, tables.cut, strict=True):
        marginals = _of_scopes(probabilities, scopes, table)
        factors = (along(each, place, len(marginals)) for place, each in enumerate(marginals))
        cut.append(functools.reduce(operator.mul, factors))
    entropy = log_normaliser - mean_log([probabilities, *kept], [fields, *tables.kept])
    return Tables(probabilities, cut, kept, jnp.ones(())), jnp.maximum(entropy, 0)


def rounding_allowance(
    family: Family, magnitudes: Tables, tables: Tables, fields: ByState
) -> Array:
    """What to take off the objective so that rounding cannot lift it above log Z."""
    beliefs, _ = beliefs_and_entropy(family, tables, fields)
    terms = mean_log(jax.tree.leaves(beliefs), jax.tree.leaves(magnitudes))
    terms += jnp.sum(beliefs.own * jnp.abs(finite_part(fields))) + fields.size
    # A variable's own factors are added one by one, and each addition rounds.
    terms += (
        jnp.sum(beliefs.own * finite_part(magnitudes.own) * family.own_factors[None]) / _ROUNDING
    )
    # Exact inference takes each table's largest entry off, and adds them back.
    peaks = (table.reshape(len(table), -1).max(axis=1) for table in tables.kept)
    terms += total(jnp.abs(finite_part(peak)) for peak in peaks)
    return _ROUNDING * jnp.finfo(fields.dtype).eps * terms


def best_fields(
    family: Family, tables: Tables, probabilities: ByState, step: ArrayLike | None = None
) -> ByState:
    """The expected log tables given each state. Only the variables of `step` get theirs."""
    fields = tables.own
    for (scopes, due), whole in zip(family.cuts, tables.cut, strict=True):
        for place, rows in enumerate(due):
            table: Array = whole
            variables: Any = scopes
            if step is not None:
                chosen = jnp.asarray(rows)[step]
                table = jnp.take(whole, chosen, axis=-1, mode="clip")
                variables = jnp.take(scopes, chosen, axis=0, fill_value=fields.shape[1])
            marginals = _of_scopes(probabilities, variables, table)
            pull = expected(table, marginals, other_axes(place, len(due)))
            fields = fields.at[: len(pull), variables[:, place]].add(pull, mode="drop")
    return below_peak(fields)


def cut_expectations(family: Family, cut: list[Array], probabilities: ByState) -> list[Array]:
    return [
        expected(table, _of_scopes(probabilities, scopes, table), tuple(range(table.ndim - 1)))
        for (scopes, _), table in zip(family.cuts, cut, strict=True)
    ]


def expected(table: Array, marginals: Sequence[Array], places: tuple[int, ...]) -> Array:
    """Average over independent variables: -inf if they can reach a zero, however rarely."""
    weighted, reaches_zero = finite_part(table), jnp.isneginf(table)
    for place in places:
        chance = along(marginals[place], place, len(marginals))
        weighted, reaches_zero = weighted * chance, reaches_zero & (chance > 0)
    return jnp.where(reaches_zero, -jnp.inf, weighted).sum(axis=places)


def _of_scopes(probabilities: ByState, scopes: np.ndarray | Array, table: Array) -> list[Array]:
    return [
        jnp.take(probabilities[:count], scopes[:, place], axis=1, mode="clip")
        for place, count in enumerate(table.shape[:-1])
    ]
