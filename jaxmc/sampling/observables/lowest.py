"""The best configuration that any chain visited."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.sampling.observers import Observer, Snapshot


class LowestEnergy(NamedTuple):
    """The total energy is an upper bound on the ground state's, and no proof of it."""

    energy: Float[Array, "..."]
    spins: Int[Array, "*batch_and_shape"]


class LowestEnergyObserver(Observer):
    def init(self, snapshot: Snapshot) -> LowestEnergy:
        return LowestEnergy(snapshot.energy, snapshot.spins)

    def update(self, carry: LowestEnergy, snapshot: Snapshot) -> LowestEnergy:
        energy, spins = carry
        is_lower = snapshot.energy < energy
        return LowestEnergy(
            jnp.minimum(snapshot.energy, energy), jnp.where(is_lower, snapshot.spins, spins)
        )

    def result(self, carry: LowestEnergy, sweeps: Int[Array, ""]) -> LowestEnergy:
        energies, spins = carry
        best = energies.argmin()
        return LowestEnergy(energies[best], spins[best])
