"""Sequential union-find (Tarjan and van Leeuwen, 1984), which is what suits a CPU.

Each vertex has a parent no greater than itself, so a root is the least vertex of its tree.

XLA compiles a loop into one native function if a pass touches under 1 KiB and has no scatter.
Otherwise it dispatches every operation by itself, which is tens of times slower. So these loops
read and write single entries, and must stay short.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt32

from jaxmc.kernels.bitslice import WORD_LANES, pack_bits

Forest: TypeAlias = UInt32[Array, " vertices"]
"""The parent of each vertex."""
Ends: TypeAlias = Callable[[UInt32[Array, ""]], tuple[UInt32[Array, ""], UInt32[Array, ""]]]
"""From the number of an edge to its two vertices."""

# A step from a root stays there, and costs less than a mispredicted branch.
_UNCHECKED_STEPS = 2
_UNROLL = 4


def flattened(parents: Forest) -> Forest:
    """Point every vertex at its root. In ascending order, its parent already points there."""

    def point(vertex: Array, parents: Forest) -> Forest:
        return _write(parents, vertex, _read(parents, _read(parents, vertex)))

    return lax.fori_loop(0, len(parents), point, parents, unroll=_UNROLL)


def united(parents: Forest, active: Bool[Array, " edges"], ends: Ends) -> Forest:
    """Unite the trees at the ends of each active edge. The others cost one bit each."""
    if not len(active):
        return parents
    octets = pack_bits(jnp.pad(active, (0, -len(active) % WORD_LANES))[None])
    words = lax.bitcast_convert_type(octets.reshape(-1, 4), jnp.uint32)

    def unite_word(index: Array, parents: Forest) -> Forest:
        def unite_lowest(carry: tuple[Array, Forest]) -> tuple[Array, Forest]:
            word, parents = carry
            lane = lax.population_count(~word & (word - 1))
            edge = index.astype(jnp.uint32) * WORD_LANES + lane
            return word & (word - 1), _union(parents, *ends(edge))

        return lax.while_loop(lambda c: c[0] != 0, unite_lowest, (_read(words, index), parents))[1]

    return lax.fori_loop(0, len(words), unite_word, parents)


def united_in_pairs(
    parents: Forest,
    active: Bool[Array, " edges"],
    first: UInt32[Array, " edges"],
    second: UInt32[Array, " edges"],
) -> Forest:
    """Unite the trees of `first` and `second` wherever their edge is active."""
    return united(parents, active, lambda edge: (_read(first, edge), _read(second, edge)))


def _union(parents: Forest, one: Array, other: Array) -> Forest:
    parents, one = _find(parents, one)
    parents, other = _find(parents, other)
    return _write(parents, jnp.maximum(one, other), jnp.minimum(one, other))


def _find(parents: Forest, vertex: Array) -> tuple[Forest, Array]:
    """Find a vertex's root, with path halving."""

    def halve(carry: tuple[Forest, Array, Array]) -> tuple[Forest, Array, Array]:
        parents, vertex, parent = carry
        grandparent = _read(parents, parent)
        parents = _write(parents, vertex, grandparent)
        return parents, grandparent, _read(parents, grandparent)

    for _ in range(_UNCHECKED_STEPS):
        vertex = _read(parents, vertex)
    initial = parents, vertex, _read(parents, vertex)
    return lax.while_loop(lambda carry: carry[1] != carry[2], halve, initial)[:2]


def _read(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _write(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
