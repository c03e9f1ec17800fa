"""A model's tables at one beta with its evidence sliced out, in a form that JAX can trace."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmc.models.base import Model
from jaxmc.models.factors import FactorBlock, merge_blocks, restrict


class Conditioned(NamedTuple):
    """-beta E = constant + sum of tables, over the variables that are still free.

    A variable that is observed or has one state has cardinality 1 here and is in no scope. The
    cardinalities and scopes are host arrays that depend on the model's structure alone.
    """

    cardinalities: np.ndarray
    blocks: tuple[FactorBlock, ...]
    constant: Float[Array, ""]


def temper(log_values: ArrayLike, beta: ArrayLike) -> Array:
    """Multiply by beta. A zero stays a zero at every beta, and has a gradient of zero."""
    log_values = jnp.asarray(log_values)
    forbidden = jnp.isneginf(log_values)
    return jnp.where(forbidden, -jnp.inf, beta * jnp.where(forbidden, 0.0, log_values))


def tempered_blocks(model: Model, beta: ArrayLike) -> tuple[FactorBlock, ...]:
    """The model's own blocks at this beta, without the evidence."""
    return tuple(FactorBlock(s, temper(tables, beta)) for s, tables in model.factor_blocks())


def conditioned(model: Model, blocks: Iterable[FactorBlock]) -> Conditioned:
    """Slice the model's evidence out of `blocks`.

    This is linear in the tables, so its transpose carries beliefs back to the original factors.
    """
    is_held = model.cardinalities == 1
    is_held[model.observed] = True
    states = held_states(model)
    merged = merge_blocks(part for block in blocks for part in restrict(block, is_held, states))
    constants = (jnp.sum(tables) for scopes, tables in merged if not scopes.shape[1])
    return Conditioned(
        np.where(is_held, 1, model.cardinalities),
        tuple(block for block in merged if block.scopes.shape[1]),
        sum(constants, jnp.zeros(())),
    )


def held_states(model: Model) -> Array:
    """Each variable's observed state, and 0 for the others."""
    return jnp.zeros(model.size, jnp.int32).at[model.observed].set(model.observed_states)


def with_observed(model: Model, probabilities: Float[Any, "variables max_states"]) -> Array:
    """Make the observed variables certain, and give the result the model's shape."""
    certain = jax.nn.one_hot(model.observed_states, model.max_states, dtype=probabilities.dtype)
    rows = jnp.asarray(probabilities).at[model.observed].set(certain)
    return rows.reshape(*model.shape, model.max_states)
