"""Batch sums of a stream of any length, in fixed memory and with no branch in the loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.support.pytree import PyTree


class Batches(PyTree):
    """A compensated running total, and its value at each boundary between equal batches.

    The batch length doubles whenever the slots run out. Boundary j of length 2^k lives in the slot
    numbered j rotated left by k bits. So the even boundaries stay where they are when the length
    doubles, and new ones overwrite the odd ones. One spare slot takes the writes in between.
    """

    total: Float[Array, "*shape"]
    lost: Float[Array, "*shape"]
    marks: Float[Array, " slots *shape"]

    @classmethod
    def empty(cls, shape: tuple[int, ...], slots: int) -> "Batches":
        """`slots` is a power of two. At least half of them hold a batch once enough have come."""
        return cls(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((slots + 1, *shape)))

    def add(self, value: Float[Array, "*shape"], index: Int[Array, ""]) -> "Batches":
        """Take in the stream's value number `index`, counting from 0."""
        corrected = value - self.lost
        total = self.total + corrected
        slots, seen = len(self.marks) - 1, index + 1
        level = _level(seen, slots)
        on_boundary = seen & ((1 << level) - 1) == 0
        slot = jnp.where(on_boundary, _slot(seen >> level, level, slots), slots)
        marks = jax.lax.dynamic_update_index_in_dim(self.marks, total, slot, axis=0)
        return Batches(total, (total - self.total) - corrected, marks)


class Means(NamedTuple):
    """One quantity's means in each chain: overall, by batch, and in each half of the run."""

    overall: Float[Array, " chains *shape"]
    batches: Float[Array, "batches chains *shape"]
    halves: Float[Array, "2 chains *shape"]


class Lengths(NamedTuple):
    """The numbers of sweeps behind `Means`. Only the first `filled` batches hold anything."""

    overall: Array
    batch: Array
    filled: Array
    halves: Float[Array, " 2"]


def read_batches(stream: Batches, count: Any) -> tuple[Means, Lengths]:
    """The means of `count` values, from `Batches` stacked over chains."""
    marks = jnp.moveaxis(stream.marks, 1, 0)
    slots = len(marks) - 1
    level = _level(count, slots)
    filled, length = count >> level, (1 << level).astype(float)
    boundaries = marks[_slot(jnp.arange(slots, dtype=jnp.int32), level, slots)]
    first_length = (filled // 2 << level).astype(float)
    second_length = count - first_length
    first = boundaries[filled // 2]
    means = Means(
        stream.total / count,
        jnp.diff(boundaries, axis=0) / length,
        jnp.stack([first / first_length, (stream.total - first) / second_length]),
    )
    halves = jnp.stack([first_length, second_length])
    return means, Lengths(count.astype(float), length, filled, halves)


def _level(seen: Array, slots: int) -> Array:
    """log2 of the batch length at which `seen` values fill fewer than `slots` batches."""
    return jnp.maximum(0, 32 - jax.lax.clz(seen.astype(jnp.int32)) - (slots.bit_length() - 1))


def _slot(boundary: Array, level: Array, slots: int) -> Array:
    bits = slots.bit_length() - 1
    turn = level % bits
    return ((boundary << turn) | (boundary >> (bits - turn))) & (slots - 1)
