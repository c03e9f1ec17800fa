"""Observers that stream how often each state occurs, in each variable or in each orbit."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.models import Model
from jaxmc.sampling import diagnostics
from jaxmc.sampling.diagnostics import BatchSums, read_batches
from jaxmc.sampling.moments import Moments, slots_for
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.symmetry import Orbits

_MOST_DENSE_ORBITS = 8
# The product stays small, and exact in float32.
_MOST_DENSE_VARIABLES = 2**20


class Frequencies(NamedTuple):
    """The share of each orbit that is in each counted state. `variance` is that of one sweep."""

    mean: Float[Array, "orbits counted"]
    error: Float[Array, "orbits counted"]
    variance: Float[Array, "orbits counted"]
    r_hat: Float[Array, "orbits counted"]
    effective_sample_size: Float[Array, "orbits counted"]
    drifts: Bool[Array, ""]


class VariableFrequencies(Observer):
    """The standard estimator (Niepert, equation 1).

    An indicator is its own square, so this needs half the memory of `Moments`.
    """

    values: Int[Array, " counted"]

    def init(self, snapshot: Snapshot) -> BatchSums:
        shape = (snapshot.spins.size, len(self.values))
        return BatchSums.empty(shape, slots_for(shape[0] * shape[1]))

    def update(self, carry: BatchSums, snapshot: Snapshot) -> BatchSums:
        return carry.add(_indicators(snapshot, self.values).astype(float), snapshot.sweep)

    def result(self, carry: BatchSums, sweeps: Int[Array, ""]) -> Frequencies:
        means, lengths = read_batches(carry, sweeps)
        means = jax.tree.map(_snapped_to_one, means)
        mean = _snapped_to_one(means.overall.mean(axis=0))
        variance = mean * (1 - mean)
        error = jnp.where(variance == 0, 0, diagnostics.standard_error(means.batches, lengths))
        within = jnp.mean(means.halves * (1 - means.halves), axis=(0, 1))
        samples = len(means.overall) * lengths.overall
        return Frequencies(
            mean,
            error,
            variance,
            diagnostics.split_r_hat(means.halves, within),
            diagnostics.effective_sample_size(variance, error, samples),
            diagnostics.drifts(means, within, lengths),
        )


class MeanTotals(Observer):
    """The frequencies of totals that are taken at every sweep, since R-hat needs their variance."""

    @abc.abstractmethod
    def totals(self, snapshot: Snapshot) -> Float[Array, "orbits counted"]: ...

    def terms(self) -> Any:
        """What the totals are divided by at the end."""
        return 1.0

    def init(self, snapshot: Snapshot) -> Moments:
        shape = jax.eval_shape(self.totals, snapshot).shape
        return Moments.near(jnp.zeros(shape))

    def update(self, carry: Moments, snapshot: Snapshot) -> Moments:
        totals = self.totals(snapshot).astype(float)
        # About its first measured value, a constant series sums to zero with no rounding.
        shift = jnp.where(snapshot.sweep == 0, totals, carry.shift)
        return Moments(shift, carry.sums).add(totals, snapshot.sweep)

    def result(self, carry: Moments, sweeps: Int[Array, ""]) -> Frequencies:
        estimate, variance, drifts, *_ = carry.statistics(sweeps)
        terms = self.terms()
        return Frequencies(
            jnp.clip(estimate.mean / terms, 0, 1),
            estimate.standard_error / terms,
            variance / terms**2,
            estimate.r_hat,
            estimate.effective_sample_size,
            drifts,
        )


class OrbitFrequencies(MeanTotals):
    """The Rao-Blackwell estimator: an orbit's Hamming weight over its size (Niepert, Lemma 3).

    The weights are summed as integers, which is exact.
    """

    values: Int[Array, " counted"]
    orbits: Orbits

    def totals(self, snapshot: Snapshot) -> Int[Array, "orbits counted"]:
        indicators = _indicators(snapshot, self.values).astype(jnp.int32)
        # For few orbits, a plain sum or a product is many times faster than a scatter.
        if self.orbits.count == 1:
            return indicators.sum(axis=0, keepdims=True)
        if self.orbits.count <= _MOST_DENSE_ORBITS and len(indicators) <= _MOST_DENSE_VARIABLES:
            members = jax.nn.one_hot(self.orbits.index, self.orbits.count, dtype=jnp.float32)
            return (members.T @ indicators.astype(jnp.float32)).astype(jnp.int32)
        return jax.ops.segment_sum(indicators, self.orbits.index, self.orbits.count)

    def terms(self) -> Float[Array, "orbits 1"]:
        return jnp.asarray(self.orbits.sizes[:, None], float)


def frequency_observer(model: Model, orbits: Orbits) -> Observer:
    values = model.values_of(np.arange(first_counted(model), model.max_states)).astype(model.dtype)
    if orbits.count == model.size:
        return VariableFrequencies(values)
    return OrbitFrequencies(values, orbits)


def first_counted(model: Model) -> int:
    """Of two states only the second is counted, which halves the time and the memory."""
    return int(model.max_states == 2)


def flat_states(model: Model, snapshot: Snapshot) -> Int[Array, " variables"]:
    return model.states_of(snapshot.spins.reshape(-1).astype(jnp.int32))


def _indicators(snapshot: Snapshot, values: Array) -> Bool[Array, "variables counted"]:
    return snapshot.spins.reshape(-1, 1) == values[None]


def _snapped_to_one(share: Array) -> Array:
    """XLA divides by multiplying, so n / n can miss 1, and a constant would seem to vary."""
    return jnp.where(share >= 1 - 2 * jnp.finfo(share.dtype).eps, 1, share)
