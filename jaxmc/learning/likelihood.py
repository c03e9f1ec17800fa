"""The likelihood's gradient from persistent chains (Younes; Tieleman)."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmc.kernels.random_bits import SweepCounter
from jaxmc.learning.chains import Chains, Spins, mean_statistics
from jaxmc.learning.parameters import Parameters, Vector
from jaxmc.support.pytree import PyTree


class Memory(NamedTuple):
    """What passes from step to step: the chains, and the range of their statistics so far."""

    spins: Spins
    clock: SweepCounter
    lowest: Vector
    highest: Vector

    def having_seen(self, statistics: Float[Array, "rows parameters"]) -> "Memory":
        lowest = jnp.minimum(self.lowest, statistics.min(axis=0))
        highest = jnp.maximum(self.highest, statistics.max(axis=0))
        return self._replace(lowest=lowest, highest=highest)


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

    def begin(self, seed: UInt32[Array, " 2"]) -> Memory:
        """The chains start from examples, which no zero forbids."""
        rows = np.arange(self.chains.count) * len(self.examples) // self.chains.count
        unseen = jnp.full_like(self.target, jnp.inf)
        return Memory(self.examples[rows], SweepCounter.at_start(seed), unseen, -unseen)

    def advance(self, vector: Vector, memory: Memory) -> Memory:
        model = self.parameters.model(vector)
        spins, clock = self.chains.advance(model, memory.spins, memory.clock)
        return memory._replace(spins=spins, clock=clock)

    def gradient(self, vector: Vector, statistics: Vector) -> Vector:
        """Of minus the log likelihood of an example, given the model's mean statistics."""
        return statistics - self.target + self.penalty * vector

    def estimate(self, vector: Vector, memory: Memory) -> Any:
        """No loss, since log Z is unknown; the gradient; and the next memory."""
        memory = self.advance(vector, memory)
        statistics = mean_statistics(self.parameters, memory.spins)
        return None, self.gradient(vector, statistics), memory.having_seen(statistics[None])
