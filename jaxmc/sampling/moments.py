"""Streaming means and variances with their errors, and the observer of a plain function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.sampling import diagnostics
from jaxmc.sampling.batches import Batches, Means, read_batches
from jaxmc.sampling.diagnostics import Estimate
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.statistics import Statistics
from jaxmc.support.pytree import PyTree, static

_MOST_SLOTS = 64
_FEWEST_SLOTS = 4
_ENTRIES_PER_CHAIN = 2**16


def slots_for(entries: int) -> int:
    """Large quantities get fewer batches, and lean more on the spread between chains."""
    affordable = _ENTRIES_PER_CHAIN // max(entries, 1)
    return 1 << (min(max(affordable, _FEWEST_SLOTS), _MOST_SLOTS).bit_length() - 1)


class Moments(PyTree):
    """Sums of x - shift and its square. The shift keeps a small variance visible in float32."""

    shift: Float[Array, "*shape"]
    sums: Batches

    @classmethod
    def near(cls, value: Float[Array, "*shape"]) -> "Moments":
        sums = Batches.empty((*value.shape, 2), slots_for(value.size))
        return cls(jnp.where(jnp.isfinite(value), value, 0), sums)

    def add(self, value: Float[Array, "*shape"], index: Int[Array, ""]) -> "Moments":
        deviation = value - self.shift
        return Moments(self.shift, self.sums.add(jnp.stack([deviation, deviation**2], -1), index))

    def statistics(self, sweeps: Int[Array, ""]) -> Statistics:
        """From `Moments` stacked over chains."""
        both, lengths = read_batches(self.sums, sweeps)
        first, second = (Means(*(part[..., power] for part in both)) for power in (0, 1))
        relative = self.shift - self.shift[:1]
        excess = jnp.mean(relative + first.overall, axis=0)
        mean, offset = self.shift[0] + excess, relative - excess[None]

        def about_mean(linear: Array, square: Array) -> tuple[Array, Array]:
            moved = jnp.broadcast_to(offset, linear.shape)
            return linear + moved, square + moved * (2 * linear + moved)

        centred, squares = (
            Means(*parts) for parts in zip(*map(about_mean, first, second), strict=True)
        )
        within = jnp.maximum(second.halves - first.halves**2, 0).mean(axis=(0, 1))
        error = diagnostics.standard_error(centred.batches, lengths)
        # The spread about a sample mean falls short of the variance by that mean's own variance.
        variance = jnp.maximum(squares.overall.mean(axis=0), 0) + jnp.nan_to_num(error) ** 2
        estimate = Estimate(
            mean,
            diagnostics.with_rounding(error, mean),
            diagnostics.split_r_hat(centred.halves, within),
            diagnostics.effective_sample_size(variance, error, len(offset) * lengths.overall),
        )
        drifts = diagnostics.drifts(centred, within, lengths)
        return Statistics(estimate, variance, drifts, centred.batches, squares.batches, lengths)


class Mean(Observer):
    """An `Estimate` of each array that a function of one configuration returns."""

    function: Callable[[Array], Any] = static()

    def init(self, snapshot: Snapshot) -> Any:
        return jax.tree.map(Moments.near, self._values(snapshot))

    def update(self, carry: Any, snapshot: Snapshot) -> Any:
        values = self._values(snapshot)
        return _map_moments(lambda old, value: old.add(value, snapshot.sweep), carry, values)

    def result(self, carry: Any, sweeps: Int[Array, ""]) -> Any:
        return _map_moments(lambda moments: moments.statistics(sweeps).estimate, carry)

    def _values(self, snapshot: Snapshot) -> Any:
        def real(value: Any) -> Array:
            if jnp.iscomplexobj(value):
                raise TypeError("observers must return real values; split a complex one in two")
            return jnp.asarray(value, dtype=float)

        return jax.tree.map(real, self.function(snapshot.spins))


_map_moments = functools.partial(jax.tree.map, is_leaf=lambda node: isinstance(node, Moments))
