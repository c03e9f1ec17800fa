"""How alike two independent replicas are: the order parameter of a spin glass."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.models import Model
from jaxmc.sampling.jackknife import jackknife, mean_and_error
from jaxmc.sampling.measurement import Observed
from jaxmc.sampling.moments import Moments
from jaxmc.sampling.observables.base import Watchful, pairwise
from jaxmc.sampling.observers import Snapshot
from jaxmc.sampling.statistics import binder_cumulant
from jaxmc.support.pytree import static

_MOST_BINS = 128


class Overlap(Observed):
    """Moments of q, the mean over sites of the product of two replicas' spins."""

    abs_overlap: Float[Array, "..."]
    abs_overlap_error: Float[Array, "..."]
    mean_square: Float[Array, "..."]
    mean_square_error: Float[Array, "..."]
    mean_fourth: Float[Array, "..."]
    mean_fourth_error: Float[Array, "..."]
    susceptibility: Float[Array, "..."]
    """N <q^2>, times (states - 1) for a Potts model. It is 1 for free spins."""
    susceptibility_error: Float[Array, "..."]
    binder: Float[Array, "..."]
    """(3 - <q^4> / <q^2>^2) / 2."""
    binder_error: Float[Array, "..."]
    histogram: Float[Array, "... bins"]
    """The probability of each bin of q."""
    histogram_error: Float[Array, "... bins"]
    bin_centers: Float[Array, "... bins"]

    def disorder_average(self) -> Self:
        """The cumulant is that of the averaged moments."""
        moments = jnp.stack([self.mean_square, self.mean_fourth], axis=1)
        binder, error = jackknife(lambda mean: (3 - mean[1] / mean[0] / mean[0]) / 2, moments)
        changes = {"binder": binder, "binder_error": error, "bin_centers": self.bin_centers[0]}
        return dataclasses.replace(super().disorder_average(), **changes)


class OverlapCarry(NamedTuple):
    moments: Moments
    counts: Int[Array, " bins"]


class OverlapObserver(Watchful):
    """Watches |q| and q^2. The sign of q is left out, as the sign of m is in every run."""

    needs_partner = True

    size: int = static()
    states: int = static()

    @classmethod
    def for_model(cls, model: Model) -> "OverlapObserver":
        return cls(model.size, pairwise("overlap", model).max_states)

    def init(self, snapshot: Snapshot) -> OverlapCarry:
        bins, _, _ = self._bins()
        moments = Moments.near(self._powers(_agreements(snapshot)))
        return OverlapCarry(moments, jnp.zeros(bins, jnp.int32))

    def update(self, carry: OverlapCarry, snapshot: Snapshot) -> OverlapCarry:
        (moments, counts), agreements = carry, _agreements(snapshot)
        bins, width, margin = self._bins()
        chosen = jnp.arange(bins, dtype=jnp.uint32) == (agreements + margin) // width
        return OverlapCarry(moments.add(self._powers(agreements), snapshot.sweep), counts + chosen)

    def result(self, carry: OverlapCarry, sweeps: Int[Array, ""]) -> Overlap:
        # Both chains of a pair saw the same series.
        moments, counts = jax.tree.map(lambda leaf: leaf[::2], carry)
        statistics = moments.statistics(sweeps)
        # The variance is corrected for a bias that the plain mean of q^4 never had.
        correction = jnp.nan_to_num(statistics.estimate.standard_error[1]) ** 2

        def quantities(mean: Array, variance: Array) -> dict[str, Array]:
            return {
                "abs_overlap": mean[0],
                "mean_square": mean[1],
                "mean_fourth": variance[1] + mean[1] ** 2 - correction,
                "susceptibility": float(self.size * (self.states - 1)) * mean[1],
                "binder": 1.5 * binder_cumulant(mean[1], variance[1]),
            }

        histogram, histogram_error = mean_and_error(counts.astype(float) / sweeps)
        bins, width, margin = self._bins()
        edges = np.clip(np.arange(bins + 1) * width - margin, 0, self.size + 1)
        return Overlap(
            **statistics.derived(quantities),
            **statistics.mixing(),
            histogram=histogram,
            histogram_error=histogram_error,
            bin_centers=self._overlap(jnp.asarray((edges[:-1] + edges[1:] - 1) / 2)),
        )

    def _bins(self) -> tuple[int, int, int]:
        """Their number, their width in agreeing sites, and how far they overhang at each end.

        Bins of a whole number of sites show no false ripple. An odd width lets them be symmetric.
        """
        values = self.size + 1
        width = math.ceil(values / _MOST_BINS) | 1
        bins = math.ceil(values / width)
        bins += (bins - values) % 2
        return bins, width, (bins * width - values) // 2

    def _overlap(self, agreements: Array) -> Array:
        excess = agreements.astype(float) - self.size / self.states
        return excess * (self.states / (self.states - 1) / self.size)

    def _powers(self, agreements: Array) -> Float[Array, " 2"]:
        overlap = self._overlap(agreements)
        return jnp.stack([jnp.abs(overlap), overlap**2])


def _agreements(snapshot: Snapshot) -> Array:
    return jnp.sum(snapshot.spins == snapshot.partner, dtype=jnp.uint32)
