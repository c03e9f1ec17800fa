"""What the verdict on a Markov logic network needs to know of each single chain."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc.sampling.observers import Observer, Snapshot


class Trail(NamedTuple):
    first: Int[Array, "*shape"]
    moved: Bool[Array, "..."]
    energy: Float[Array, "..."]


class Tracker(Observer):
    """Whether a chain ever left its first measured configuration, and its last energy."""

    def init(self, snapshot: Snapshot) -> Trail:
        return Trail(snapshot.spins, jnp.asarray(False), snapshot.energy)

    def update(self, carry: Trail, snapshot: Snapshot) -> Trail:
        moved = carry.moved | jnp.any(snapshot.spins != carry.first)
        return Trail(carry.first, moved, snapshot.energy)
