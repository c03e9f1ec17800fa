"""The likelihood's gradient from persistent chains (Younes; Tieleman)."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxmc.learning.chains import Chains, Spins, mean_statistics
from jaxmc.learning.parameters import Parameters, Vector
from jaxmc.support.pytree import PyTree


class Memory(NamedTuple):
    """What passes from step to step: the chains, and the range of their statistics so far."""

    spins: Spins
    lowest: Vector
    highest: Vector

    def after(self, spins: Spins, statistics: Float[Array, "rows parameters"]) -> "Memory":
        lowest = jnp.minimum(self.lowest, statistics.min(axis=0))
        return Memory(spins, lowest, jnp.maximum(self.highest, statistics.max(axis=0)))


class Likelihood(PyTree):
    parameters: Parameters
    chains: Chains
    examples: Spins
    target: Vector
    """The data's mean statistics."""
    penalty: Float[Array, ""]
    """Each example's share of `l2`."""

    @classmethod
    def of(cls, parameters: Parameters, chains: Chains, spins: Spins, l2: Array) -> Self:
        return cls(parameters, chains, spins, mean_statistics(parameters, spins), l2 / len(spins))

    def begin(self, key: Key[Array, ""]) -> Memory:
        """The chains start from examples, which no zero forbids."""
        rows = jax.random.randint(key, (self.chains.count,), 0, len(self.examples))
        unseen = jnp.full_like(self.target, jnp.inf)
        return Memory(self.examples[rows], unseen, -unseen)

    def gradient(self, vector: Vector, statistics: Vector) -> Vector:
        """Of minus the log likelihood of an example, given the model's mean statistics."""
        return statistics - self.target + self.penalty * vector

    def estimate(self, key: Key[Array, ""], vector: Vector, memory: Memory, step: Array) -> Any:
        """No loss, since log Z is unknown; the gradient; and the next memory."""
        model = self.parameters.model(vector)
        spins = self.chains.advance(jax.random.fold_in(key, step), model, memory.spins)
        statistics = mean_statistics(self.parameters, spins)
        return None, self.gradient(vector, statistics), memory.after(spins, statistics[None])
