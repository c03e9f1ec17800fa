"""A proposal for a model that draws each variable on its own, and what the tables say about it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.models import Model
from jaxmc.models.conditioning import Conditioned, conditioned, tempered_blocks, with_observed
from jaxmc.support import checks
from jaxmc.support.pytree import PyTree, is_traced

_BITS = 24


class Independent(PyTree):
    """Probabilities in whole parts of 2^24, so that the density is exactly that of the draws."""

    model: Model
    parts: Int[Array, "variables max_states"]
    log_probabilities: Float[Array, "variables max_states"]

    @classmethod
    def of(cls, model: Model, probabilities: Array | None) -> "Independent":
        """Uniform for None. Rows need not be normalised, and observed ones are ignored."""
        exists = _exists(model.cardinalities, model.max_states)
        rows = jnp.ones(exists.shape) if probabilities is None else probabilities
        rows = with_observed(model, rows.reshape(exists.shape)).reshape(exists.shape)
        rows = jax.lax.stop_gradient(jnp.where(exists, rows, 0.0))
        shares = rows / rows.sum(axis=1, keepdims=True)
        parts = jnp.where(rows > 0, jnp.maximum(shares * 2**_BITS, 1), 0).astype(jnp.int32)
        likeliest = jax.nn.one_hot(shares.argmax(axis=1), model.max_states, dtype=jnp.int32)
        parts += likeliest * (2**_BITS - parts.sum(axis=1, keepdims=True, dtype=jnp.int32))
        is_valid = jnp.all((rows >= 0) & (shares >= 0))
        return cls(
            model, parts, jnp.where(is_valid, jnp.log(parts.astype(float) / 2**_BITS), jnp.nan)
        )

    def sample(self, key: Array) -> Array:
        model = self.model
        points = (jax.random.bits(key, (model.size, 1), jnp.uint32) >> 32 - _BITS).astype(jnp.int32)
        states = jnp.sum(points >= jnp.cumsum(self.parts, axis=1)[:, :-1], axis=1)
        return model.values_of(states).astype(model.dtype).reshape(model.shape)

    def log_density(self, spins: Array) -> Array:
        states = self.model.states_of(spins.astype(jnp.int32)).reshape(-1, 1)
        return jnp.take_along_axis(self.log_probabilities, states, axis=1).sum()

    def log_bound(self, beta: Array) -> Float[Array, ""]:
        """At least log target - log proposal at any draw, from each table's own largest entry."""
        tables = self._tables(beta)
        ratios = jnp.where(self.parts > 0, -self.log_probabilities, -jnp.inf)
        bound = tables.constant
        for scopes, log_tables in tables.blocks:
            if scopes.shape[1] == 1:
                ratios = ratios.at[scopes[:, 0], : log_tables.shape[1]].add(log_tables)
            else:
                bound += log_tables.reshape(len(scopes), -1).max(axis=1).sum()
        return bound + ratios.max(axis=1).sum()

    def misses_a_state(self, beta: Array) -> Bool[Array, ""]:
        """Whether a state is never drawn although each of its tables allows it."""
        tables = self._tables(beta)
        allowed = jnp.asarray(_exists(tables.cardinalities, self.model.max_states), jnp.int32)
        for scopes, log_tables in tables.blocks:
            for position, variables in enumerate(scopes.T, start=1):
                others = tuple(axis for axis in range(1, log_tables.ndim) if axis != position)
                possible = jnp.any(log_tables > -jnp.inf, axis=others).astype(jnp.int32)
                allowed = allowed.at[variables, : possible.shape[1]].min(possible)
        is_free = tables.cardinalities[:, None] > 1
        return jnp.any(is_free & (allowed > 0) & (self.parts == 0))

    def _tables(self, beta: Array) -> Conditioned:
        return conditioned(self.model, tempered_blocks(self.model, beta))


def checked_probabilities(model: Model, proposal: Any, betas: tuple[int, ...]) -> Any:
    """From an array, or from a result that has `probabilities`. Each beta gets its own rows."""
    if callable(proposal):
        raise TypeError("proposal must be a Proposal(sample, log_density), got a bare function")
    array = checks.real_array("proposal", getattr(proposal, "probabilities", proposal))
    shape = (*model.shape, model.max_states)
    meanings = {(*betas, *shape): "for each beta", shape: "each variable's probabilities by state"}
    checks.shape_among("proposal", array, meanings)
    if not is_traced(array):
        rows = array.reshape(-1, model.size, model.max_states)
        rows = rows * _exists(model.cardinalities, model.max_states)[None]
        invalid = ((rows < 0).any(axis=2) | (rows.sum(axis=2) == 0)).any(axis=0)
        invalid[model.observed] = False
        if invalid.any():
            raise ValueError(
                f"proposal must give variable {invalid.argmax()} probabilities that are not "
                "negative and not all zero"
            )
    return jnp.broadcast_to(jnp.asarray(array, float), (*betas, *shape))


def _exists(cardinalities: np.ndarray, max_states: int) -> np.ndarray:
    return np.arange(max_states) < cardinalities[:, None]
