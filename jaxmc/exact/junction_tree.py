"""The passes over the tiles: towards the root, and back from it.

Messages are normalised entry by entry. A log value is held as a whole number and a remainder, so
its error does not grow with its size, and no step needs all of a message at once.

log Z, beliefs and exact draws, with derivatives of every order in linear time.

Differentiating a scan that gathers from its carry would take quadratic time. But the slope of the
inward pass is a triangular linear system, and the outward pass solves its transpose.

Scans over tiles, with whatever `vmap` adds kept on the last axis, where gathers are cheap.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Key

from jaxmc.exact.junction_plan import Cliques, Draws
from jaxmc.support.indexing import IN_BOUNDS, gather

# Each row's distribution of its variable, or zeros if its separator's assignment is impossible.
Conditionals = Float[Array, "tiles rows states *lanes"]


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(plan, *arrays)` has lanes on the last axis. The result has no such axis."""
    wide = jax.custom_batching.custom_vmap(function)

    @wide.def_vmap
    def rule(size: int, is_batched: Any, plan: Any, *arrays: Array) -> tuple[Any, Any]:
        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
            results = jax.vmap(function, axes)(plan, *arrays)
        else:
            merged = map(functools.partial(_into_lanes, size), arrays, is_batched[1:])
            results = jax.tree.map(functools.partial(_from_lanes, size), wide(plan, *merged))
        return results, jax.tree.map(lambda _: True, results)

    @functools.wraps(function)
    def narrow(plan: Any, *arrays: Array) -> Any:
        results = wide(plan, *(array[..., None] for array in arrays))
        return jax.tree.map(lambda result: result[..., 0], results)

    return narrow


@over_lanes
def collect(cliques: Cliques, entries: Float[Array, "entries lanes"]) -> tuple[Array, Conditionals]:
    """log Z, and the conditionals."""

    def tile(slots: Array, inputs: Array) -> tuple[Array, Array]:
        sums = gather(slots, inputs).sum(axis=0)
        whole, remainder = sums[:, :, 0], sums[:, :, 1]
        peak = whole.max(axis=1, keepdims=True)
        weights = jnp.exp(whole - jnp.where(peak == -jnp.inf, 0, peak) + remainder)
        total = weights.sum(axis=1, keepdims=True)
        total = jnp.where(total == 0, 1, total)
        rows = _carried(jnp.hstack([whole, peak]), jnp.hstack([remainder, jnp.log(total)]))
        return rows.reshape(-1, *slots.shape[1:]), weights / total

    constants = jnp.broadcast_to(jnp.array([[0], [-jnp.inf]], entries.dtype), (2, entries.shape[1]))
    known = jnp.concatenate([entries, constants])
    forbidden = known == -jnp.inf
    split = _carried(jnp.where(forbidden, known, 0), jnp.where(forbidden, 0, known))
    slots, conditionals = fill(tile, split, _tile_slots(cliques), cliques.inputs)
    return slots[cliques.root_slot].sum(axis=0), conditionals


@over_lanes
def expect(cliques: Cliques, conditionals: Conditionals, terms: Array) -> Array:
    """Each slot's own term, plus what its inputs are expected to add. This is `collect`'s slope."""
    first, length = cliques.entries + 2, _tile_slots(cliques)

    def tile(slots: Array, tile: Any) -> tuple[Array, None]:
        inputs, conditionals, own = tile
        return own + expected_inputs(slots, inputs, conditionals), None

    own = terms[first:].reshape(-1, length, terms.shape[1])
    return fill(tile, terms[:first], length, (cliques.inputs, conditionals, own))[0]


@over_lanes
def distribute(cliques: Cliques, conditionals: Conditionals, mass: Array) -> Array:
    """The transpose of `expect`. From a 1 at the root, it gives every slot's probability."""
    length, (_, rows, _, lanes) = _tile_slots(cliques), conditionals.shape

    # Reading a step early keeps the slice out of the scatter, which XLA can then do in place.
    def step(carry: Any, tile: Any) -> tuple[Any, None]:
        (mass, own, start), (inputs, conditionals) = carry, tile
        own = own.reshape(rows, -1, lanes)
        shares = own[:, :-1] + own[:, -1:] * conditionals
        mass = mass.at[inputs].add(shares[None], **IN_BOUNDS)
        start = jnp.maximum(start - length, 0)
        return (mass, jax.lax.dynamic_slice_in_dim(mass, start, length), start), None

    last = (mass, mass[-length:], jnp.int32(len(mass) - length))
    return jax.lax.scan(step, last, (cliques.inputs, conditionals), reverse=True)[0][0]


@over_lanes
def descend(
    draws: Draws, conditionals: Conditionals, waits: Array
) -> Int[Array, "variables lanes"]:
    """Each variable takes the state that wins a race of exponential `waits`, one for each place."""
    rates = conditionals.reshape(-1, *conditionals.shape[2:])

    def tile(states: Array, tile: Any) -> tuple[Array, None]:
        first_row, separator, stride, waits = tile
        offset = jnp.sum(gather(states, separator) * stride[..., None], axis=0, dtype=jnp.int32)
        row = (first_row[:, None] + offset)[:, None]
        speeds = jnp.take_along_axis(rates, row, axis=0, mode="promise_in_bounds") / waits
        return speeds.argmax(axis=1).astype(jnp.int32), None

    tiles = draws.first_row, draws.separator, draws.stride, waits
    none = jnp.zeros_like(rates[:0, 0], jnp.int32)
    return gather(fill(tile, none, draws.first_row.shape[1], tiles)[0], draws.place_of)


def expected_inputs(slots: Array, inputs: Array, conditionals: Array) -> Array:
    """For each slot of one tile."""
    sums = gather(slots, inputs).sum(axis=0)
    mean = jnp.sum(sums * conditionals, axis=1, keepdims=True)
    return jnp.hstack([sums, mean]).reshape(-1, *slots.shape[1:])


def _tile_slots(cliques: Cliques) -> int:
    rows, states = cliques.inputs.shape[2:]
    return int(rows * (states + 1))


def _carried(whole: Array, remainder: Array) -> Array:
    carry = jnp.round(remainder)
    return jnp.stack([whole + carry, remainder - carry], axis=-2)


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
    >>> from jaxmc.exact.junction_plan import plan_cliques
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
    conditionals = collect(cliques, entries)[1]
    shape, dtype = (*cliques.draws.first_row.shape, conditionals.shape[2]), entries.dtype
    waits = -jnp.log(jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).tiny))
    return descend(cliques.draws, conditionals, waits)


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
        added = jax.vmap(expected_inputs, (None, 0, 0))(slots, cliques.inputs, conditionals)
        return slots - jnp.pad(added.reshape(-1), (cliques.entries + 2, 0))

    def own_mass(slots: Array) -> Array:
        return jax.linear_transpose(own_terms, slots)(slots)[0]

    def inward(_: Any, terms: Array) -> Array:
        return expect(cliques, conditionals, terms)

    def outward(_: Any, mass: Array) -> Array:
        return distribute(cliques, conditionals, mass)

    if outwards:
        return jax.lax.custom_linear_solve(own_mass, terms, outward, inward)
    return jax.lax.custom_linear_solve(own_terms, terms, inward, outward)


@jax.custom_jvp
def _collect(cliques: Cliques, entries: Array) -> tuple[Array, Conditionals]:
    return collect(cliques, entries)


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


def fill(
    compute: Callable[[Array, Any], tuple[Array, Any]], known: Array, length: int, tiles: Any
) -> tuple[Array, Any]:
    """Append to `known` the `length` rows that `compute` gives for each tile, from those before."""

    # Writing one step late separates the gathers from the write, which XLA can then do in place.
    def step(carry: Any, tile: Any) -> tuple[Any, Any]:
        array, pending, start, following = carry
        array = jax.lax.dynamic_update_slice_in_dim(array, pending, start, axis=0)
        pending, output = compute(array, tile)
        return (array, pending, following, following + length), output

    count, first = len(jax.tree.leaves(tiles)[0]), jnp.int32(len(known))
    array = jnp.pad(known, [(0, count * length)] + [(0, 0)] * (known.ndim - 1))
    (array, pending, start, _), outputs = jax.lax.scan(
        step, (array, array[-length:], first, first), tiles
    )
    return jax.lax.dynamic_update_slice_in_dim(array, pending, start, axis=0), outputs


def _into_lanes(size: int, array: Array, is_batched: bool) -> Array:
    array = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
    return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], size * array.shape[-1])


def _from_lanes(size: int, array: Array) -> Array:
    return jnp.moveaxis(array.reshape(*array.shape[:-1], size, array.shape[-1] // size), -2, 0)
