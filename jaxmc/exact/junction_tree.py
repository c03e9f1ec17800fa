"""Exact inference on a junction tree that JAX can trace, batch and differentiate.

The collect pass sends m_v = log sum_(x_v) exp(sum of the inputs of v) towards the root, which gives
log Z and each p(x_v | separator). The distribute pass sends probabilities back (Lauritzen and
Spiegelhalter, 1988). Each is one scan over the tiles of `junction_plan`. A log value is stored as a
whole number and a remainder, so its error does not grow with its size.

Differentiating a scan that gathers from its carry would take quadratic time. But the derivative of
the collect pass is a triangular linear system, and the distribute pass solves its transpose. So
derivatives of every order take linear time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Key, PyTree

from jaxmc.exact.junction_plan import DrawPlan, JunctionTree
from jaxmc.support.xla import IN_BOUNDS, gather

# Each row's distribution of its variable, or zeros if its separator's assignment is impossible.
Conditionals = Float[Array, "tiles rows states *batch"]
_Arrays: TypeAlias = tuple[Array, ...]
_Plan: TypeAlias = JunctionTree | DrawPlan
_Tile = TypeVar("_Tile")
_Result = TypeVar("_Result")


class Calibrated(NamedTuple):
    log_z: Float[Array, ""]
    probabilities: Float[Array, "variables max_states"]
    factor_beliefs: tuple[Array, ...]


@jax.jit
def calibrate(tree: JunctionTree, tables: Sequence[ArrayLike]) -> Calibrated:
    """Compute exact log Z and marginals, for log `tables` that match the scopes of the plan.

    The gradient of log Z is the factor beliefs. If no configuration is allowed, log Z is -inf and
    every belief is zero.

    >>> import numpy as np
    >>> from jaxmc.exact.junction_plan import plan_junction_tree
    >>> tree = plan_junction_tree(np.array([2, 2]), [np.array([[0, 1]])])
    >>> found = calibrate(tree, [np.log([[[1.0, 2.0], [3.0, 4.0]]])])
    >>> print(f"{np.exp(found.log_z):.3f} {found.probabilities[0, 1]:.3f}")
    10.000 0.700
    """
    entries, offset = _flattened(tree, tables)
    log_z, conditionals = _differentiable_collect(tree, entries)
    chex.assert_equal_shape_prefix([conditionals, tree.variable], 2)
    first, states = tree.entries + 2, conditionals.shape[2]
    at_root = jnp.arange(first + tree.variable.size * (states + 1)) == tree.root_slot
    mass = _solve(tree, conditionals, at_root.astype(entries.dtype), outwards=True)
    by_row = mass[first + states :: states + 1, None] * conditionals.reshape(-1, states)
    variables = len(tree.draws.place_of)
    probabilities = jax.ops.segment_sum(by_row, tree.variable.reshape(-1), variables)
    beliefs, start = [], 0
    for table in map(jnp.asarray, tables):
        beliefs.append(_normalised(mass[start : start + table.size].reshape(table.shape)))
        start += table.size
    log_z = _with_beliefs_as_gradient(jax.lax.stop_gradient(log_z + offset), beliefs, list(tables))
    return Calibrated(log_z, _normalised(probabilities), tuple(beliefs))


@jax.jit
def draw(
    key: Key[Array, ""], tree: JunctionTree, tables: Sequence[ArrayLike]
) -> Int[Array, " variables"]:
    """Draw an exact sample. If no configuration is allowed, the states are merely in range."""
    entries = jax.lax.stop_gradient(_flattened(tree, tables)[0])
    conditionals = _collect(tree, entries)[1]
    shape, dtype = (*tree.draws.first_row.shape, conditionals.shape[2]), entries.dtype
    waits = -jnp.log(jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).tiny))
    return _descend(tree.draws, conditionals, waits)


def _flattened(tree: JunctionTree, tables: Sequence[ArrayLike]) -> tuple[Array, Array]:
    """Flatten the tables, each less its largest entry, and return the total taken off too."""
    dtype = jnp.result_type(float, *tables)
    entries, offset = [jnp.zeros(0, dtype)], jnp.zeros((), dtype)
    for table in (jnp.asarray(table, dtype) for table in tables):
        peak = jax.lax.stop_gradient(table).max(axis=tuple(range(1, table.ndim)), keepdims=True)
        peak = jnp.where(peak == -jnp.inf, 0, peak)
        entries.append(jnp.ravel(table - peak))
        offset += peak.sum()
    if (count := sum(map(len, entries))) != tree.entries:
        raise ValueError(f"tables must have {tree.entries} entries, as planned, got {count}")
    return jnp.concatenate(entries), offset


def _normalised(beliefs: Array) -> Array:
    """Normalise each belief, which undoes the rounding that builds up along a chain."""
    total = beliefs.sum(axis=tuple(range(1, beliefs.ndim)), keepdims=True)
    return beliefs / jnp.where(total == 0, 1, total)


def _batched_on_last_axis(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Wrap `function(plan, *arrays)`, whose arrays have a last batch axis, to take them without.

    Whatever `vmap` adds then goes on that last axis, where gathers are cheap.
    """
    with_batch_axis = jax.custom_batching.custom_vmap(function)

    @with_batch_axis.def_vmap
    def rule(size: int, is_batched: PyTree, plan: _Plan, *arrays: Array) -> tuple[PyTree, PyTree]:
        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
            results = jax.vmap(function, axes)(plan, *arrays)
        else:
            merged = map(functools.partial(_into_last_axis, size), arrays, is_batched[1:])
            results = jax.tree.map(
                functools.partial(_from_last_axis, size), with_batch_axis(plan, *merged)
            )
        return results, jax.tree.map(lambda _: True, results)

    @functools.wraps(function)
    def unbatched(plan: _Plan, *arrays: Array) -> _Result:
        results = with_batch_axis(plan, *(array[..., None] for array in arrays))
        return jax.tree.map(lambda result: result[..., 0], results)

    return unbatched


def _into_last_axis(size: int, array: Array, is_batched: bool) -> Array:
    array = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
    return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], size * array.shape[-1])


def _from_last_axis(size: int, array: Array) -> Array:
    return jnp.moveaxis(array.reshape(*array.shape[:-1], size, array.shape[-1] // size), -2, 0)


@_batched_on_last_axis
def _collect(
    tree: JunctionTree, entries: Float[Array, "entries batch"]
) -> tuple[Array, Conditionals]:
    """Pass messages towards the root, and return log Z and the conditionals."""

    def tile(slots: Array, inputs: Array) -> tuple[Array, Array]:
        sums = gather(slots, inputs).sum(axis=0)
        whole, remainder = sums[:, :, 0], sums[:, :, 1]
        peak = whole.max(axis=1, keepdims=True)
        weights = jnp.exp(whole - jnp.where(peak == -jnp.inf, 0, peak) + remainder)
        total = weights.sum(axis=1, keepdims=True)
        total = jnp.where(total == 0, 1, total)
        rows = _split_whole(jnp.hstack([whole, peak]), jnp.hstack([remainder, jnp.log(total)]))
        return rows.reshape(-1, *slots.shape[1:]), weights / total

    constants = jnp.broadcast_to(jnp.array([[0], [-jnp.inf]], entries.dtype), (2, entries.shape[1]))
    known = jnp.concatenate([entries, constants])
    forbidden = known == -jnp.inf
    split = _split_whole(jnp.where(forbidden, known, 0), jnp.where(forbidden, 0, known))
    slots, conditionals = _scan_tiles(tile, split, _tile_slots(tree), tree.inputs)
    return slots[tree.root_slot].sum(axis=0), conditionals


@_batched_on_last_axis
def _expect(tree: JunctionTree, conditionals: Conditionals, terms: Array) -> Array:
    """Add to each slot's term the expectation of its inputs. This is the JVP of `_collect`."""
    first, length = tree.entries + 2, _tile_slots(tree)

    def tile(slots: Array, tile: _Arrays) -> tuple[Array, None]:
        inputs, conditionals, own = tile
        return own + _expected_inputs(slots, inputs, conditionals), None

    own = terms[first:].reshape(-1, length, terms.shape[1])
    return _scan_tiles(tile, terms[:first], length, (tree.inputs, conditionals, own))[0]


@_batched_on_last_axis
def _distribute(tree: JunctionTree, conditionals: Conditionals, mass: Array) -> Array:
    """Apply the transpose of `_expect`. From a 1 at the root, it gives each slot's probability."""
    length, (_, rows, _, batch) = _tile_slots(tree), conditionals.shape

    # Reading a step early keeps the slice out of the scatter, which XLA can then do in place.
    def step(carry: _Arrays, tile: _Arrays) -> tuple[_Arrays, None]:
        (mass, own, start), (inputs, conditionals) = carry, tile
        own = own.reshape(rows, -1, batch)
        shares = own[:, :-1] + own[:, -1:] * conditionals
        mass = mass.at[inputs].add(shares[None], **IN_BOUNDS)
        start = jnp.maximum(start - length, 0)
        return (mass, jax.lax.dynamic_slice_in_dim(mass, start, length), start), None

    last: _Arrays = (mass, mass[-length:], jnp.int32(len(mass) - length))
    return jax.lax.scan(step, last, (tree.inputs, conditionals), reverse=True)[0][0]


@_batched_on_last_axis
def _descend(
    draws: DrawPlan, conditionals: Conditionals, waits: Array
) -> Int[Array, "variables batch"]:
    """Draw from the root outwards: x_v = argmax p(x_v | separator) / wait, for Exp(1) `waits`."""
    chex.assert_equal_shape_suffix([conditionals, waits], 2)
    rates = conditionals.reshape(-1, *conditionals.shape[2:])

    def tile(states: Array, tile: _Arrays) -> tuple[Array, None]:
        first_row, separator, stride, waits = tile
        offset = jnp.sum(gather(states, separator) * stride[..., None], axis=0, dtype=jnp.int32)
        row = (first_row[:, None] + offset)[:, None]
        speeds = jnp.take_along_axis(rates, row, axis=0, mode="promise_in_bounds") / waits
        return speeds.argmax(axis=1).astype(jnp.int32), None

    tiles = draws.first_row, draws.separator, draws.stride, waits
    none = jnp.zeros_like(rates[:0, 0], jnp.int32)
    return gather(_scan_tiles(tile, none, draws.first_row.shape[1], tiles)[0], draws.place_of)


def _expected_inputs(slots: Array, inputs: Array, conditionals: Array) -> Array:
    """Sum the inputs of each entry in one tile, and append each row's conditional mean."""
    sums = gather(slots, inputs).sum(axis=0)
    mean = jnp.sum(sums * conditionals, axis=1, keepdims=True)
    return jnp.hstack([sums, mean]).reshape(-1, *slots.shape[1:])


def _scan_tiles(
    compute: Callable[[Array, _Tile], tuple[Array, _Result]],
    known: Array,
    length: int,
    tiles: _Tile,
) -> tuple[Array, _Result]:
    """Append to `known` the `length` rows that `compute` gives for each tile, from those before."""

    # Writing one step late separates the gathers from the write, which XLA can then do in place.
    def step(carry: _Arrays, tile: _Tile) -> tuple[_Arrays, _Result]:
        array, pending, start, following = carry
        array = jax.lax.dynamic_update_slice_in_dim(array, pending, start, axis=0)
        pending, output = compute(array, tile)
        return (array, pending, following, following + length), output

    count, first = len(jax.tree.leaves(tiles)[0]), jnp.int32(len(known))
    array = jnp.pad(known, [(0, count * length)] + [(0, 0)] * (known.ndim - 1))
    initial: _Arrays = array, array[-length:], first, first
    (array, pending, start, _), outputs = jax.lax.scan(step, initial, tiles)
    return jax.lax.dynamic_update_slice_in_dim(array, pending, start, axis=0), outputs


def _tile_slots(tree: JunctionTree) -> int:
    rows, states = tree.inputs.shape[2:]
    return int(rows * (states + 1))


def _split_whole(whole: Array, remainder: Array) -> Array:
    """Stack the two parts of a log value, carrying so that the remainder is within 1/2."""
    carry = jnp.round(remainder)
    return jnp.stack([whole + carry, remainder - carry], axis=-2)


def _solve(tree: JunctionTree, conditionals: Conditionals, terms: Array, outwards: bool) -> Array:
    """Solve slots = terms + expected inputs, or its transpose if `outwards`, differentiably."""

    def own_terms(slots: Array) -> Array:
        added = jax.vmap(_expected_inputs, (None, 0, 0))(slots, tree.inputs, conditionals)
        return slots - jnp.pad(added.reshape(-1), (tree.entries + 2, 0))

    def own_mass(slots: Array) -> Array:
        return jax.linear_transpose(own_terms, slots)(slots)[0]

    def inward(_: object, terms: Array) -> Array:
        return _expect(tree, conditionals, terms)

    def outward(_: object, mass: Array) -> Array:
        return _distribute(tree, conditionals, mass)

    if outwards:
        return jax.lax.custom_linear_solve(own_mass, terms, outward, inward)
    return jax.lax.custom_linear_solve(own_terms, terms, inward, outward)


@jax.custom_jvp
def _differentiable_collect(tree: JunctionTree, entries: Array) -> tuple[Array, Conditionals]:
    return _collect(tree, entries)


@_differentiable_collect.defjvp
def _collect_jvp(
    primals: tuple[JunctionTree, Array], tangents: tuple[JunctionTree, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    tree, entries = primals
    log_z, conditionals = _differentiable_collect(tree, entries)
    tiles, rows, states = conditionals.shape
    terms = jnp.pad(
        jnp.where(entries == -jnp.inf, 0, tangents[1]), (0, 2 + tiles * rows * (states + 1))
    )
    derivatives = _solve(tree, conditionals, terms, outwards=False)
    by_row = derivatives[tree.entries + 2 :].reshape(tiles, rows, states + 1)
    changes = conditionals * (by_row[..., :-1] - by_row[..., -1:])
    return (log_z, conditionals), (derivatives[tree.root_slot], changes)


@jax.custom_jvp
def _with_beliefs_as_gradient(log_z: Array, beliefs: list[Array], tables: list[ArrayLike]) -> Array:
    """Return log Z, with d log Z / d table = belief, since the beliefs are at hand."""
    return log_z


@_with_beliefs_as_gradient.defjvp
def _beliefs_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    log_z, beliefs, tables = primals
    terms = (
        jnp.sum(belief * jnp.where(table == -jnp.inf, 0, change))
        for belief, table, change in zip(beliefs, tables, tangents[2], strict=True)
        if change.dtype != jax.dtypes.float0
    )
    return _with_beliefs_as_gradient(log_z, beliefs, tables), sum(terms, jnp.zeros_like(log_z))
