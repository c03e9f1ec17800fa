"""Clusters inside tiles, by scans that are vectorised over all tiles of all chains.

`walls[axis]` is 0 where a site is bonded to the next along that axis, and all ones where it is not.
Or-ing it into a neighbour's label hides that label from `minimum`.
"""

import functools
import itertools
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt8

_ROUNDS_PER_CHECK = 3


def least_in_tile(walls: dict[int, UInt8[Array, "*tile tiles"]]) -> UInt8[Array, "*tile tiles"]:
    """The least place in its tile that each site can reach."""
    *tile, tiles = next(iter(walls.values())).shape

    def scan_every_way(_: Array, labels: Array) -> Array:
        for axis, forward in itertools.product(walls, (True, False)):
            labels = _scan_least(labels, walls[axis], axis, forward)
        return labels

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = lax.fori_loop(0, _ROUNDS_PER_CHECK, scan_every_way, carry[0])
        return labels, _unsettled(labels, walls)

    places = jnp.arange(math.prod(tile), dtype=jnp.int32).astype(jnp.uint8).reshape(*tile, 1)
    initial = jnp.broadcast_to(places, (*tile, tiles)), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[1], spread, initial)[0]


def _unsettled(labels: Array, walls: dict[int, Array]) -> Bool[Array, ""]:
    """Whether any bond inside a tile still joins two different labels."""
    differences = []
    for axis, wall in walls.items():
        cut = functools.partial(lax.slice_in_dim, axis=axis)
        differ = (cut(labels, 0, -1) ^ cut(labels, 1, None)) & ~cut(wall, 0, -1)
        differences.append(jnp.max(differ))
    return jnp.max(jnp.stack(differences)) > 0


def _scan_least(labels: Array, walls: Array, axis: int, forward: bool) -> Array:
    """Carry the least label along every unbroken run of bonds, one way along one axis."""
    last = labels.shape[axis] - 1

    def layer(array: Array, index: Array | int) -> Array:
        return lax.dynamic_slice_in_dim(array, index, 1, axis, allow_negative_indices=False)

    def step(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, behind = carry
        index, bond = (count + 1, count) if forward else (last - count - 1,) * 2
        least = jnp.minimum(layer(labels, index), behind | layer(walls, bond))
        update = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
        return update(labels, least, index, axis), least

    return lax.fori_loop(0, last, step, (labels, layer(labels, 0 if forward else last)))[0]
