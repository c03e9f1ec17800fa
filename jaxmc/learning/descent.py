"""The loop that runs any optax optimiser, as one scan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.learning.parameters import Vector
from jaxmc.learning.result import Trace

# A line search that improves neither the loss nor the gradient this often has run out of digits.
_PATIENCE = 5


class Descent(NamedTuple):
    vector: Vector
    trace: Trace
    steps: Int[Array, ""]
    finite: Bool[Array, ""]


class _Point(NamedTuple):
    vector: Vector
    state: Any
    finite: Bool[Array, ""]


def works_with(optimizer: optax.GradientTransformation, **offered: float) -> bool:
    """Whether it needs no more than the gradient and these. A line search needs the function."""
    vector = jax.ShapeDtypeStruct((1,), jnp.result_type(float))
    state = jax.eval_shape(optimizer.init, vector)
    try:
        update = optax.with_extra_args_support(optimizer).update
        jax.eval_shape(update, vector, state, vector, **offered)
    except TypeError:
        return False
    return True


def falling_adam(steps: int) -> optax.GradientTransformation:
    """Adam's steps do not grow with the number of terms that share a parameter."""
    return optax.adam(optax.exponential_decay(0.1, steps, 0.01), b2=0.99)


def minimise(
    loss: Callable[[Vector], Float[Array, ""]],
    start: Vector,
    optimizer: optax.GradientTransformation,
    steps: int,
    negligible: Float[Array, ""],
) -> Descent:
    """Follow exact gradients, and rest once all their entries are `negligible` or rounding."""
    negligible = jnp.maximum(negligible, 4 * jnp.finfo(start.dtype).eps)
    patience = steps if works_with(optimizer, value=1.0) else _PATIENCE

    def advance(carry: Any) -> Any:
        point, _, best, idle, taken = carry
        value, gradient = jax.value_and_grad(loss)(point.vector)
        seen = jnp.stack([value, jnp.linalg.norm(gradient)])
        idle = jnp.where((seen < best).any(), 0, idle + 1)
        idle = jnp.where(jnp.abs(gradient).max() <= negligible, patience, idle)
        moved = _update(optimizer, point, gradient, value=value, grad=gradient, value_fn=loss)
        point = jax.tree.map(lambda old, new: jnp.where(idle < patience, new, old), point, moved)
        return point, seen, jnp.minimum(best, seen), idle, taken + 1

    def step(carry: Any, number: Array) -> tuple[Any, Array]:
        def is_due(carry: Any) -> Array:
            point, *_, idle, taken = carry
            return point.finite & (idle < patience) & (taken == number)

        # Unlike `cond`, a loop of one turn is skipped under vmap too, once all members rest.
        carry = jax.lax.while_loop(is_due, advance, carry)
        return carry, carry[1]

    unseen, zero = jnp.full(2, jnp.inf, start.dtype), jnp.int32(0)
    initial = _begin(optimizer, start), unseen, unseen, zero, zero
    (point, *_, taken), seen = jax.lax.scan(step, initial, jnp.arange(steps))
    return Descent(point.vector, Trace(*seen.T), taken, point.finite)


def approximate(
    estimate: Callable[[Vector, Any], tuple[Array | None, Vector, Any]],
    start: Vector,
    memory: Any,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> tuple[Descent, Any]:
    """Follow noisy gradients, and average the second half of the iterates (Polyak and Ruppert).

    `estimate(vector, memory)` gives the loss or None, the gradient, and the next memory.
    """

    def step(carry: Any, number: Array) -> tuple[Any, Trace]:
        point, mean, memory = carry
        value, gradient, memory = estimate(point.vector, memory)
        point = _update(optimizer, point, gradient, **{} if value is None else {"value": value})
        mean += (point.vector - mean) / jnp.maximum(number - steps // 2 + 1, 1)
        return (point, mean, memory), Trace(value, jnp.linalg.norm(gradient))

    initial = _begin(optimizer, start), start, memory
    (point, mean, memory), trace = jax.lax.scan(step, initial, jnp.arange(steps))
    return Descent(mean, trace, jnp.int32(steps), point.finite & jnp.isfinite(mean).all()), memory


def _begin(optimizer: optax.GradientTransformation, start: Vector) -> _Point:
    return _Point(start, optimizer.init(start), jnp.isfinite(start).all())


def _update(optimizer: Any, point: _Point, gradient: Vector, **extra: Any) -> _Point:
    """After a step that is not finite, the vector stays where it was."""
    update = optax.with_extra_args_support(optimizer).update
    change, state = update(gradient, point.state, point.vector, **extra)
    vector = point.vector + change
    finite = point.finite & jnp.isfinite(vector).all()
    return _Point(jnp.where(finite, vector, point.vector), state, finite)
