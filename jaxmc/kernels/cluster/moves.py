"""What a cluster can do to its states, and which bonds that must not break."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32


class Moves(NamedTuple):
    """Each chain's permutations of the states for one sweep.

    Where all bonds attract, a cluster has one state and shifts it by any amount. That could make
    the ends of a repelling bond agree. So a chain with such bonds pairs the states off, x with
    `mirror` - x, and a cluster swaps within its pair or stays: the Ising embedding of Wang,
    Swendsen and Kotecky, for all pairs at once. With two states, a shift is a swap.
    """

    states: int
    swaps_only: Bool[Array, " chains"]
    mirror: Int[Array, " chains"]

    @classmethod
    def drawn(cls, states: int, repels: Array, noise: UInt32[Array, " chains"]) -> "Moves":
        return cls(states, repels, _below(states, noise))

    def satisfied(self, strength: Array, one: Array, other: Array) -> Bool[Array, " chains *bonds"]:
        """Whether a move of one end alone could cost this bond its weight."""
        alike = one == other
        opposed = ~alike if self.states == 2 else ~alike & (one == self._partner(other))
        return jnp.where(strength > 0, alike, opposed)

    def apply(self, old: Int[Array, "chains sites"], noise: UInt32[Array, "chains sites"]) -> Array:
        """A uniform choice of move, which is the same for sites with the same `noise`."""
        heads = noise >> np.uint32(31) == 1
        if self.states == 2:
            return old ^ heads.astype(old.dtype)
        shifted = self._wrapped(old.astype(jnp.int32) - _below(self.states, noise))
        swapped = jnp.where(heads, self._partner(old), old)
        return jnp.where(self.swaps_only[:, None], swapped, shifted).astype(old.dtype)

    def _partner(self, states: Int[Array, " chains *shape"]) -> Array:
        mirror = jnp.expand_dims(self.mirror, range(1, states.ndim))
        return self._wrapped(mirror - states.astype(jnp.int32))

    def _wrapped(self, difference: Array) -> Array:
        return jnp.where(difference < 0, difference + self.states, difference)


def _below(limit: int, noise: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
    return (noise % np.uint32(limit)).astype(jnp.int32)
