"""Connected components by hooking and pointer jumping (after Shiloach and Vishkin).

A *forest* gives each vertex a parent that is no greater than itself, so a root is the least vertex
of its tree. Both loops run until nothing changes, and each takes logarithmically many passes.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

_IN_BOUNDS = "promise_in_bounds"


def look_up(table: Array, index: Int[Array, "*shape"]) -> Array:
    return table.at[index].get(mode=_IN_BOUNDS, wrap_negative_indices=False)


def roots(parents: Int[Array, " vertices"]) -> Int[Array, " vertices"]:
    """The root of each vertex."""

    def jump(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        parents = look_up(pair[1], pair[1])
        return parents, look_up(parents, parents)

    initial = parents, look_up(parents, parents)
    return lax.while_loop(lambda pair: jnp.any(pair[0] != pair[1]), jump, initial)[1]


def join(labels: Array, first: Array, second: Array) -> Array:
    def hook(carry):
        labels, first, second = carry
        greater, lesser = jnp.maximum(first, second), jnp.minimum(first, second)
        hooked = labels.at[greater].min(lesser, mode=_IN_BOUNDS, wrap_negative_indices=False)
        labels = roots(hooked)
        return labels, look_up(labels, first), look_up(labels, second)

    initial = labels, look_up(labels, first), look_up(labels, second)
    return lax.while_loop(lambda carry: jnp.any(carry[1] != carry[2]), hook, initial)[0]
