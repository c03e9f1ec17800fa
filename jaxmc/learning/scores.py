"""What each state of each variable would add to -E, with the other variables as in an example."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.models import Model
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.pytree import PyTree


class Scores(PyTree):
    """For any model, from its tables. Scores are linear in the parameters, or -inf."""

    def features(self, states: Int[Array, " variables"]) -> Any:
        """What `scores` needs of an example, computed once since no parameter changes it."""
        return states

    def scores(self, model: Any, features: Any) -> Float[Array, "states variables"]:
        """Up to a constant for each variable, and arbitrary for states that it does not have."""
        total = jnp.zeros((model.max_states, model.size))
        for scopes, tables in model.factor_blocks():
            if scopes.size:
                total += _table_scores(model, scopes, jnp.asarray(tables), features)
        return total


class PairwiseScores(Scores):
    def scores(self, model: Pairwise, features: Any) -> Float[Array, "states variables"]:
        def bonds(shares: Array) -> Array:
            return model.structure.bond_sum(model.coupling, jnp.multiply, shares)

        # The sum over bonds is linear in each site, so its gradient sums over that site's bonds.
        pull, states = jax.grad(bonds), features.reshape(model.shape)
        if model.max_states == 2:
            towards_one = pull(2.0 * states - 1)
            agreeing = jnp.stack([jnp.zeros_like(towards_one), towards_one])
        else:
            agreeing = jax.vmap(pull)(jax.nn.one_hot(states, model.max_states, axis=0))
        fields = jnp.broadcast_to(model.site_tables(), (*model.shape, model.max_states))
        scores = jnp.moveaxis(fields, -1, 0) + (1 - model.unlike_bond) * agreeing
        return scores.reshape(model.max_states, model.size)


def _table_scores(model: Model, scopes: np.ndarray, tables: Array, states: Array) -> Array:
    shape = tables.shape[1:]
    strides = np.array([math.prod(shape[place + 1 :]) for place in range(len(shape))])[:, None]
    # XLA would otherwise spend long folding whatever is computed from these constants.
    variables = jax.lax.optimization_barrier(jnp.asarray(scopes.T))
    steps = states[variables].astype(jnp.int32) * strides
    present = math.prod(shape) * jnp.arange(len(scopes)) + steps.sum(axis=0)
    choices = np.minimum(np.arange(model.max_states)[:, None], np.array(shape) - 1)
    entries = tables.ravel()[(present[None] - steps)[None] + choices[..., None] * strides[None]]
    return jnp.zeros((model.max_states, model.size)).at[:, variables].add(entries)
