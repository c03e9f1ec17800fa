"""Raise the bound: by exact updates of one colour at a time, or by an optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.variational.factorised.family import Family, Tables
from jaxmc.variational.factorised.objective import ByState, best_fields, member, objective
from jaxmc.variational.logs import below_peak, finite_part

# A state this rare is dropped, so that its support is the same at any precision.
_RAREST = 1e-30
_TIE = 8


class Limits(NamedTuple):
    iterations: Any
    tolerance: Any


class Point(NamedTuple):
    fields: ByState
    probabilities: ByState


class Climb(NamedTuple):
    point: Point
    iterations: Int[Array, ""]
    change: Float[Array, ""]
    """The most that an update moves any probability."""

    def goes_on(self, limits: Limits) -> Bool[Array, ""]:
        return (self.iterations < limits.iterations) & (self.change >= limits.tolerance)


def sweep(family: Family, tables: Tables, point: Point) -> Point:
    """Give each tree in turn its best distribution. Trees of one step share no factor."""

    def update(step: Array, old: Point) -> Point:
        fields = best_fields(family, tables, old.probabilities, step)
        due = ((step == family.step_of) & (fields.max(axis=0) == 0))[None]
        fields = jnp.where(due, fields, old.fields)
        probabilities = member(family, tables, fields).probabilities
        rare = probabilities < _RAREST
        new = Point(jnp.where(rare, -jnp.inf, fields), jnp.where(rare, 0.0, probabilities))
        return jax.tree.map(lambda new, old: jnp.where(due, new, old), new, old)

    return jax.lax.fori_loop(0, int(family.step_of.max()) + 1, update, point)


def ascend(family: Family, tables: Tables, point: Point, limits: Limits) -> Climb:
    def step(old: Climb) -> Climb:
        new = sweep(family, tables, old.point)
        change = jnp.abs(new.probabilities - old.point.probabilities).max()
        return Climb(new, old.iterations + 1, change)

    return jax.lax.while_loop(lambda climb: climb.goes_on(limits), step, _outset(point))


def optimise(
    optimizer: optax.GradientTransformation,
    family: Family,
    tables: Tables,
    point: Point,
    limits: Limits,
) -> Climb:
    """The best iterate. One sweep comes first, to settle which states can have any weight."""
    point = sweep(family, tables, point)
    transform, dropped = optax.with_extra_args_support(optimizer), jnp.isneginf(point.fields)

    def fields_of(parameters: Array) -> ByState:
        return below_peak(jnp.where(dropped, -jnp.inf, parameters))

    def loss(parameters: Array) -> Array:
        return -objective(family, tables, fields_of(parameters))

    def step(carry: Any) -> Any:
        best, lowest, parameters, state = carry
        value, grad = jax.value_and_grad(loss)(parameters)
        fields = fields_of(parameters)
        here = Point(fields, member(family, tables, fields).probabilities)
        updated = member(family, tables, best_fields(family, tables, here.probabilities))
        change = jnp.abs(updated.probabilities - here.probabilities).max()
        # Near an optimum the values differ by rounding alone, and the later iterate is closer.
        is_best = value <= lowest + _TIE * jnp.finfo(value.dtype).eps * (1 + jnp.abs(lowest))
        here, change = jax.tree.map(
            lambda new, old: jnp.where(is_best, new, old), (here, change), (best.point, best.change)
        )
        updates, state = transform.update(
            grad, state, parameters, value=value, grad=grad, value_fn=loss
        )
        parameters = optax.apply_updates(parameters, updates)
        return Climb(here, best.iterations + 1, change), jnp.fmin(value, lowest), parameters, state

    parameters = finite_part(point.fields)
    outset = _outset(point)
    initial = outset, outset.change, parameters, transform.init(parameters)
    return jax.lax.while_loop(lambda carry: carry[0].goes_on(limits), step, initial)[0]


def _outset(point: Point) -> Climb:
    return Climb(point, jnp.int32(0), jnp.full((), jnp.inf, point.fields.dtype))
