"""The observer that every run has: energy, |m|, and their fluctuations."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.sampling.moments import Moments
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.problems import Problem
from jaxmc.sampling.statistics import binder_cumulant
from jaxmc.support.pytree import static
from jaxmc.support.results import flags

QUANTITIES = ("energy", "abs_magnetization", "heat_capacity", "susceptibility", "binder")


class ThermodynamicsCarry(NamedTuple):
    moments: Moments
    beta: Float[Array, ""]
    lowest: Float[Array, ""]


class Thermodynamics(Observer):
    """Streams e, |m| and m^2 per variable, and the lowest total energy."""

    size: int = static()

    def init(self, snapshot: Snapshot) -> ThermodynamicsCarry:
        moments = Moments.near(self._values(snapshot))
        return ThermodynamicsCarry(moments, snapshot.beta, snapshot.energy)

    def update(self, carry: ThermodynamicsCarry, snapshot: Snapshot) -> ThermodynamicsCarry:
        moments, beta, lowest = carry
        moments = moments.add(self._values(snapshot), snapshot.sweep)
        return ThermodynamicsCarry(moments, beta, jnp.minimum(lowest, snapshot.energy))

    def result(self, carry: ThermodynamicsCarry, sweeps: Int[Array, ""]) -> dict[str, Array]:
        moments, betas, lowest = carry
        statistics, beta, size = moments.statistics(sweeps), betas[0], float(self.size)

        def fluctuations(mean: Array, variance: Array) -> dict[str, Array]:
            found = {"heat_capacity": beta**2 * size * variance[0]}
            if len(mean) > 1:
                found["susceptibility"] = beta * size * variance[1]
                found["binder"] = binder_cumulant(mean[2], variance[2])
            return found

        report = statistics.derived(fluctuations)
        for name, mean, error in zip(QUANTITIES[:2], *statistics.estimate[:2], strict=False):
            report |= {name: mean, f"{name}_error": error}
        names = (name + suffix for name in QUANTITIES for suffix in ("", "_error"))
        results = {n: jnp.where(jnp.isfinite(beta), report.get(n, jnp.nan), jnp.nan) for n in names}
        mixing = statistics.mixing(slice(2))
        not_finite = ~jnp.isfinite(results["energy"]) & (sweeps > 0)
        mixing["problems"] |= flags({Problem.NOT_FINITE: not_finite})
        return {**results, **mixing, "lowest_energy": lowest.min()}

    def _values(self, snapshot: Snapshot) -> Array:
        values = [snapshot.energy / self.size]
        if snapshot.magnetization is not None:
            values += [jnp.abs(snapshot.magnetization), snapshot.magnetization**2]
        return jnp.stack(values).astype(float)
