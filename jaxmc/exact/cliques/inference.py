"""log Z, beliefs and exact draws, with derivatives of every order in linear time.

Differentiating a scan that gathers from its carry would take quadratic time. But the slope of the
inward pass is a triangular linear system, and the outward pass solves its transpose.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Key

from jaxmc.exact.cliques import passes
from jaxmc.exact.cliques.layout import Cliques
from jaxmc.exact.cliques.passes import Conditionals


class Calibrated(NamedTuple):
    log_z: Float[Array, ""]
    probabilities: Float[Array, "variables max_states"]
    factor_beliefs: tuple[Array, ...]


@jax.jit
def calibrate(cliques: Cliques, tables: Sequence[ArrayLike]) -> Calibrated:
    """Exact log Z and marginals, for log `tables` that match the scopes of the plan.

    The gradient of log Z is the factor beliefs. If no configuration is allowed, log Z is -inf and
    every belief is zero.

    >>> import numpy as np
    >>> from jaxmc.exact.cliques import plan_cliques
    >>> cliques = plan_cliques(np.array([2, 2]), [np.array([[0, 1]])])
    >>> found = calibrate(cliques, [np.log([[[1.0, 2.0], [3.0, 4.0]]])])
    >>> print(f"{np.exp(found.log_z):.3f} {found.probabilities[0, 1]:.3f}")
    10.000 0.700
    """
    entries, offset = _flattened(cliques, tables)
    log_z, conditionals = _collect(cliques, entries)
    first, states = cliques.entries + 2, conditionals.shape[2]
    at_root = jnp.arange(first + cliques.variable.size * (states + 1)) == cliques.root_slot
    mass = _solve(cliques, conditionals, at_root.astype(entries.dtype), outwards=True)
    by_row = mass[first + states :: states + 1, None] * conditionals.reshape(-1, states)
    variables = len(cliques.draws.place_of)
    probabilities = jax.ops.segment_sum(by_row, cliques.variable.reshape(-1), variables)
    beliefs, start = [], 0
    for table in map(jnp.asarray, tables):
        beliefs.append(_normalised(mass[start : start + table.size].reshape(table.shape)))
        start += table.size
    log_z = _with_slopes(jax.lax.stop_gradient(log_z + offset), beliefs, list(tables))
    return Calibrated(log_z, _normalised(probabilities), tuple(beliefs))


@jax.jit
def draw(
    key: Key[Array, ""], cliques: Cliques, tables: Sequence[ArrayLike]
) -> Int[Array, " variables"]:
    """An exact sample. If no configuration is allowed, its states are in range but mean nothing."""
    entries = jax.lax.stop_gradient(_flattened(cliques, tables)[0])
    conditionals = passes.collect(cliques, entries)[1]
    shape, dtype = (*cliques.draws.first_row.shape, conditionals.shape[2]), entries.dtype
    waits = -jnp.log(jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).tiny))
    return passes.descend(cliques.draws, conditionals, waits)


def _flattened(cliques: Cliques, tables: Sequence[ArrayLike]) -> tuple[Array, Array]:
    """The entries, less each factor's largest, and the total of what was taken off."""
    dtype = jnp.result_type(float, *tables)
    entries, offset = [jnp.zeros(0, dtype)], jnp.zeros((), dtype)
    for table in (jnp.asarray(table, dtype) for table in tables):
        peak = jax.lax.stop_gradient(table).max(axis=tuple(range(1, table.ndim)), keepdims=True)
        peak = jnp.where(peak == -jnp.inf, 0, peak)
        entries.append(jnp.ravel(table - peak))
        offset += peak.sum()
    if (count := sum(map(len, entries))) != cliques.entries:
        raise ValueError(f"tables must have {cliques.entries} entries, as planned, got {count}")
    return jnp.concatenate(entries), offset


def _normalised(beliefs: Array) -> Array:
    """Undoes the rounding that builds up along a chain."""
    total = beliefs.sum(axis=tuple(range(1, beliefs.ndim)), keepdims=True)
    return beliefs / jnp.where(total == 0, 1, total)


def _solve(cliques: Cliques, conditionals: Conditionals, terms: Array, outwards: bool) -> Array:
    def own_terms(slots: Array) -> Array:
        added = jax.vmap(passes.expected_inputs, (None, 0, 0))(slots, cliques.inputs, conditionals)
        return slots - jnp.pad(added.reshape(-1), (cliques.entries + 2, 0))

    def own_mass(slots: Array) -> Array:
        return jax.linear_transpose(own_terms, slots)(slots)[0]

    def expect(_: Any, terms: Array) -> Array:
        return passes.expect(cliques, conditionals, terms)

    def distribute(_: Any, mass: Array) -> Array:
        return passes.distribute(cliques, conditionals, mass)

    if outwards:
        return jax.lax.custom_linear_solve(own_mass, terms, distribute, expect)
    return jax.lax.custom_linear_solve(own_terms, terms, expect, distribute)


@jax.custom_jvp
def _collect(cliques: Cliques, entries: Array) -> tuple[Array, Conditionals]:
    return passes.collect(cliques, entries)


@_collect.defjvp
def _collect_slopes(primals: Any, tangents: Any) -> tuple[Any, Any]:
    cliques, entries = primals
    log_z, conditionals = _collect(cliques, entries)
    tiles, rows, states = conditionals.shape
    terms = jnp.pad(
        jnp.where(entries == -jnp.inf, 0, tangents[1]), (0, 2 + tiles * rows * (states + 1))
    )
    slopes = _solve(cliques, conditionals, terms, outwards=False)
    by_row = slopes[cliques.entries + 2 :].reshape(tiles, rows, states + 1)
    changes = conditionals * (by_row[..., :-1] - by_row[..., -1:])
    return (log_z, conditionals), (slopes[cliques.root_slot], changes)


@jax.custom_jvp
def _with_slopes(log_z: Array, beliefs: list[Array], tables: list[ArrayLike]) -> Array:
    """log Z, with the beliefs as its gradient: they are at hand, and normalised."""
    return log_z


@_with_slopes.defjvp
def _belief_slopes(primals: Any, tangents: Any) -> tuple[Array, Array]:
    log_z, beliefs, tables = primals
    terms = (
        jnp.sum(belief * jnp.where(table == -jnp.inf, 0, change))
        for belief, table, change in zip(beliefs, tables, tangents[2], strict=True)
        if change.dtype != jax.dtypes.float0
    )
    return _with_slopes(log_z, beliefs, tables), sum(terms, jnp.zeros_like(log_z))
