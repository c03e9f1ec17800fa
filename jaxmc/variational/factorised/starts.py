"""Where each restart begins: a random product distribution that gives no zero any weight."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Key

from jaxmc.variational.factorised.ascent import Point, sweep
from jaxmc.variational.factorised.family import Family, Tables
from jaxmc.variational.factorised.objective import cut_expectations
from jaxmc.variational.logs import below_peak, finite_part, normalised

_LEAN = 4.0
_FIRST_PENALTY = 0.5
_GROWTH = 1.2
_DECAY = 0.99
_LARGEST_PENALTY = 1e6
_JITTER = 0.3
# A state counts as in use when its log probability is within this of its variable's best.
_IN_USE = -3.0


def random_start(key: Key[Array, ""], tables: Tables, restart: Array) -> Point:
    """Every second restart leans to one state throughout: noise alone freezes into domains."""
    states = len(tables.own)
    lean = _LEAN * (restart % 2 == 0) * jax.nn.one_hot(restart // 2 % states, states)
    noise = jax.random.normal(key, tables.own.shape)
    return _at(tables.own + noise + lean[:, None])


def avoid_zeros(
    key: Key[Array, ""], family: Family, tables: Tables, point: Point, iterations: Any
) -> Point:
    """Soften each zero to a penalty, and raise it for as long as the states in use can reach it.

    Each factor has a penalty of its own, so that one that stays broken comes to outweigh those
    that hold it there. A start that reaches no zero is left as it is.
    """
    floors = [_lowest_allowed(table) for table in tables.cut]

    def broken(point: Point) -> list[Array]:
        return [jnp.isneginf(e) for e in cut_expectations(family, tables.cut, point.probabilities)]

    def step(carry: Any) -> Any:
        soft, _, penalties, _, count = carry
        cut = [
            jnp.where(jnp.isneginf(table), jnp.broadcast_to(floor - penalty, table.shape), table)
            for table, floor, penalty in zip(tables.cut, floors, penalties, strict=True)
        ]
        # Without noise, a symmetric constraint would hold its variables at a tie.
        jitter = _JITTER * jax.random.normal(jax.random.fold_in(key, count), tables.own.shape)
        soft = sweep(family, tables._replace(own=tables.own + jitter, cut=cut), soft)
        hard = _at(jnp.where(soft.fields < _IN_USE, -jnp.inf, soft.fields))
        faults = broken(hard)
        return soft, hard, jax.tree.map(_reweighted, penalties, faults), faults, count + 1

    def searching(carry: Any) -> Array:
        *_, faults, count = carry
        return jnp.array([each.any() for each in faults], bool).any() & (count < iterations)

    penalties = [jnp.full(floor.shape, _FIRST_PENALTY, floor.dtype) for floor in floors]
    initial = point, point, penalties, broken(point), jnp.int32(0)
    return jax.lax.while_loop(searching, step, initial)[1]


def _reweighted(penalty: Array, broken: Array) -> Array:
    return jnp.clip(penalty * jnp.where(broken, _GROWTH, _DECAY), _FIRST_PENALTY, _LARGEST_PENALTY)


def _lowest_allowed(table: Array) -> Array:
    by_entry = table.reshape(-1, table.shape[-1])
    highest = finite_part(by_entry.max(axis=0, keepdims=True))
    return jnp.where(jnp.isneginf(by_entry), highest, by_entry).min(axis=0)


def _at(fields: Array) -> Point:
    return Point(below_peak(fields), normalised(fields, 0))
