"""Persistent chains on the sweep kernels, and the statistics that a likelihood's gradient needs."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.random_bits import SweepCounter
from jaxmc.kernels.select import select_kernel
from jaxmc.learning.entries import entry_count, with_entries
from jaxmc.learning.examples import energies
from jaxmc.learning.parameters import Parameters, Vector
from jaxmc.models import Model
from jaxmc.sampling.tempering import KernelLike, Tempering
from jaxmc.support.pytree import PyTree, static

# The check compares this many groups of chains, so its memory does not grow with their number.
GROUPS = 32
Spins = Int[Array, " chains *shape"]


class Chains(PyTree):
    """How to run the chains of a model whose parameters change at every step."""

    kernel: Kernel
    count: int = static()
    sweeps: int = static()

    @classmethod
    def of(cls, model: Model, choice: KernelLike, count: int, sweeps: int) -> Self:
        if isinstance(choice, Tempering):
            raise ValueError('kernel must move one chain at a time: fit cannot use "tempering"')
        # The start may suit a kernel that the learnt values will not, as equal couplings do.
        generic = with_entries(model, np.linspace(1, 2, entry_count(model)))
        kernel = select_kernel(generic, choice)
        multiple = math.lcm(GROUPS, kernel.chain_multiple)
        return cls(kernel, math.ceil(count / multiple) * multiple, sweeps)

    def advance(
        self, model: Model, spins: Spins, clock: SweepCounter
    ) -> tuple[Spins, SweepCounter]:
        kernel, chains = self.kernel, jnp.arange(self.count, dtype=jnp.uint32)
        prepared = kernel.prepare(model, jnp.ones(self.count))

        def sweep(_: int, carry: tuple[Any, SweepCounter]) -> tuple[Any, SweepCounter]:
            state, clock = carry
            return kernel.sweep(clock.keys(chains), prepared, state), clock.tick()

        state, clock = jax.lax.fori_loop(
            0, self.sweeps, sweep, (kernel.encode(model, spins), clock)
        )
        return kernel.decode(model, state).astype(spins.dtype), clock


@jax.jit
def mean_statistics(parameters: Parameters, spins: Spins) -> Vector:
    """The mean of what each parameter multiplies in -E, which is linear in them."""

    def total(vector: Vector) -> Array:
        return -energies(parameters.model(vector), spins).sum()

    # Whole numbers add up exactly, so the division comes last.
    return jax.grad(total)(jnp.zeros(parameters.count)) / len(spins)
