"""From each state's log weight to the Gibbs conditional."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc.support.pytree import PyTree


class Conditionals(PyTree, abc.ABC):
    @abc.abstractmethod
    def log_weights(self, states: Int[Array, " variables"]) -> Float[Array, "variables states"]:
        """-E with one variable moved to one state, up to a constant for each variable."""

    def probabilities(
        self,
        states: Int[Array, " variables"],
        beta: Float[Array, ""],
        possible: Bool[Any, "variables states"],
    ) -> Float[Array, "variables states"]:
        """A zero stays a zero at every beta. A variable with no allowed state keeps its own."""
        log_weights = self.log_weights(states)
        allowed = possible & (log_weights > -jnp.inf)
        tempered = jnp.where(allowed, beta * jnp.where(allowed, log_weights, 0), -jnp.inf)
        own = states[:, None] == jnp.arange(possible.shape[1])[None]
        return jnp.where(allowed.any(axis=1, keepdims=True), jax.nn.softmax(tempered), own)
