"""Connected components, by hooking and pointer jumping (after Shiloach and Vishkin, 1982).

Each vertex has a parent no greater than itself, so a root is the least vertex of its tree. Both
loops run until nothing changes, and each takes logarithmically many parallel passes.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from jaxmc.support.xla import IN_BOUNDS, gather


def least_connected(
    vertices: int, first: UInt32[Array, " edges"], second: UInt32[Array, " edges"]
) -> UInt32[Array, " vertices"]:
    """Find the least vertex that each is connected to.

    An edge from a vertex to itself does nothing.
    """

    def hook(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Hook each root to the least that it touches, and move the edges to the new roots."""
        parents, one, other = carry
        greater, lesser = jnp.maximum(one, other), jnp.minimum(one, other)
        parents = _jump_to_roots(parents.at[greater].min(lesser, **IN_BOUNDS))
        return parents, gather(parents, one), gather(parents, other)

    initial = jnp.arange(vertices, dtype=jnp.uint32), first, second
    return lax.while_loop(lambda carry: jnp.any(carry[1] != carry[2]), hook, initial)[0]


def _jump_to_roots(parents: Array) -> Array:
    """Point every vertex at its root."""

    def jump(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        parents = gather(pair[1], pair[1])
        return parents, gather(parents, parents)

    initial = parents, gather(parents, parents)
    return lax.while_loop(lambda pair: jnp.any(pair[0] != pair[1]), jump, initial)[1]
