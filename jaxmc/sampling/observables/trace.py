"""The energy and magnetisation of each chain as the run goes on, in bounded memory."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.support.pytree import static

MOST_POINTS = 1000


class Trace(NamedTuple):
    """Per variable. A run that stopped early has NaN at the sweeps that it did not reach."""

    sweep: Int[Array, "... points"]
    """The number of each kept sweep, counting the measured ones from 1."""
    energy: Float[Array, "... chains points"]
    magnetization: Float[Array, "... chains points"] | None


class TraceObserver(Observer):
    size: int = static()
    stride: int = static()
    points: int = static()

    @classmethod
    def spanning(cls, size: int, sweeps: int) -> "TraceObserver":
        stride = math.ceil(sweeps / MOST_POINTS)
        return cls(size, stride, sweeps // stride)

    def init(self, snapshot: Snapshot) -> Array:
        # A spare slot takes the last few sweeps.
        return jnp.zeros((self.points + 1, len(self._values(snapshot))))

    def update(self, carry: Array, snapshot: Snapshot) -> Array:
        slot = jnp.minimum(snapshot.sweep // self.stride, self.points)
        return jax.lax.dynamic_update_index_in_dim(carry, self._values(snapshot), slot, axis=0)

    def result(self, carry: Array, sweeps: Int[Array, ""]) -> Trace:
        numbers = self.stride * jnp.arange(1, self.points + 1, dtype=jnp.int32)
        kept = jnp.where((numbers <= sweeps)[None, :, None], carry[:, :-1], jnp.nan)
        return Trace(numbers, kept[..., 0], kept[..., 1] if kept.shape[-1] > 1 else None)

    def _values(self, snapshot: Snapshot) -> Array:
        values = [snapshot.energy / self.size, snapshot.magnetization]
        return jnp.stack([value for value in values if value is not None]).astype(float)
