"""The observer that every run has: energy, |m|, and their fluctuations."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxmc.sampling.diagnostics import standard_error, with_rounding
from jaxmc.sampling.moments import Moments
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.problems import Problem, flags, mixing_problems
from jaxmc.support.pytree import static

QUANTITIES = ("energy", "abs_magnetization", "heat_capacity", "susceptibility", "binder")


class Thermodynamics(Observer):
    """Streams e, |m| and m^2 per variable. Derived errors come from the delta method."""

    size: int = static()

    def init(self, snapshot: Snapshot) -> tuple[Moments, Array]:
        return Moments.near(self._values(snapshot)), snapshot.beta

    def update(self, carry: Any, snapshot: Snapshot) -> tuple[Moments, Array]:
        moments, beta = carry
        return moments.add(self._values(snapshot), snapshot.sweep), beta

    def result(self, carry: Any, sweeps: Int[Array, ""]) -> dict[str, Array]:
        moments, beta = carry[0], carry[1][0]
        estimate, variance, drifts, deviations, squares, lengths = moments.statistics(sweeps)
        mean, size = estimate.mean, float(self.size)
        # Each derived quantity, and the batch means of its linearisation.
        derived = {"heat_capacity": [beta**2 * size * x for x in (variance[0], squares[..., 0])]}
        report = {"energy": (mean[0], estimate.error[0])}
        if len(mean) > 1:
            report["abs_magnetization"] = (mean[1], estimate.error[1])
            derived["susceptibility"] = [beta * size * x for x in (variance[1], squares[..., 1])]
            # <m^4> / <m^2>^2 = 1 + spread, which does not cancel in the ordered phase.
            spread = variance[2] / mean[2] ** 2
            linear = squares[..., 2] / mean[2] ** 2 - 2 * spread * deviations[..., 2] / mean[2]
            derived["binder"] = [(2 - spread) / 3, linear / 3]
        errors = standard_error(jnp.stack([series for _, series in derived.values()], -1), lengths)
        for (name, (value, _)), error in zip(derived.items(), errors, strict=True):
            report[name] = (value, with_rounding(error, value))

        valid = jnp.isfinite(beta)
        results = {}
        for name in QUANTITIES:
            value, error = report.get(name, (jnp.nan, jnp.nan))
            results[name] = jnp.where(valid, value, jnp.nan)
            results[f"{name}_error"] = jnp.where(valid, error, jnp.nan)
        r_hat, sample_size = estimate.r_hat[:2].max(), estimate.effective_sample_size[:2].min()
        problems = mixing_problems(r_hat, sample_size, drifts) | flags(
            {
                Problem.NOT_FINITE: ~jnp.isfinite(results["energy"]) & (sweeps > 0),
                Problem.FROZEN: jnp.all(variance == 0),
                Problem.FEW_CHAINS: len(carry[1]) < 2,
            }
        )
        return {
            **results,
            "r_hat": r_hat,
            "effective_sample_size": sample_size,
            "problems": problems,
        }

    def _values(self, snapshot: Snapshot) -> Array:
        values = [snapshot.energy / self.size]
        if snapshot.magnetization is not None:
            values += [jnp.abs(snapshot.magnetization), snapshot.magnetization**2]
        return jnp.stack(values).astype(float)
