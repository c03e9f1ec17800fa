"""Connected components, by hooking and pointer jumping (after Shiloach and Vishkin, 1982).

Each vertex has a parent no greater than itself, so a root is the least vertex of its tree. Both
loops run until nothing changes, and each takes logarithmically many parallel passes.

Gathers and scatters are scalar on a CPU. So on a hypercubic lattice, clusters are first found
inside small tiles by vector operations on one byte a site, and only the bonds between tiles are
left to pointer jumping.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt8

from jaxmc.support.xla import IN_BOUNDS, gather, stored

# A byte holds a site's bonds, or its place in a tile.
MOST_AXES, MOST_TILE_SITES = 8, 256
_WALL = np.uint8(255)
_ROUNDS_PER_CHECK = 3


def least_connected(
    vertices: int, first: Int[Array, " edges"], second: Int[Array, " edges"]
) -> Int[Array, " vertices"]:
    """Find the least vertex that each is connected to.

    An edge from a vertex to itself does nothing.
    """
    few_edges = 2 * len(first) < vertices

    def flatten(parents: Array, moved: Array) -> Array:
        return _flatten_some(parents, moved) if few_edges else _flatten_all(parents)

    def hook(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Hook each root to the least that it touches, and move the edges to the new roots."""
        parents, one, other = carry
        greater, lesser = jnp.maximum(one, other), jnp.minimum(one, other)
        parents = flatten(parents.at[greater].min(lesser, **IN_BOUNDS), greater)
        return parents, gather(parents, one), gather(parents, other)

    initial = jnp.arange(vertices, dtype=jnp.int32), first, second
    parents, *_ = lax.while_loop(lambda carry: jnp.any(carry[1] != carry[2]), hook, initial)
    return _flatten_some(parents, jnp.concatenate([first, second])) if few_edges else parents


def _flatten_all(parents: Array) -> Array:
    """Point every vertex at its root."""

    def jump(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        parents = gather(pair[1], pair[1])
        return parents, gather(parents, parents)

    initial = parents, gather(parents, parents)
    return lax.while_loop(lambda pair: jnp.any(pair[0] != pair[1]), jump, initial)[1]


def _flatten_some(parents: Array, vertices: Array) -> Array:
    """Point `vertices` at their roots, at a cost that does not depend on how many others exist."""

    def jump(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        parents, _, above = carry
        parents = parents.at[vertices].set(above, **IN_BOUNDS)
        return parents, above, gather(parents, above)

    own = gather(parents, vertices)
    initial = parents, own, gather(parents, own)
    return lax.while_loop(lambda carry: jnp.any(carry[1] != carry[2]), jump, initial)[0]


@dataclasses.dataclass(frozen=True)
class BlockLabelling:
    """A lattice cut into equal tiles. The last along an axis may overhang, with unbonded sites."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], most_sites: int = MOST_TILE_SITES) -> "BlockLabelling":
        """Choose tiles as near to cubes as `most_sites` allows, with few bonds between them."""
        longest = [1] * len(shape)
        for _, axis in itertools.product(range(most_sites.bit_length()), range(len(shape))):
            if longest[axis] < shape[axis] and 2 * math.prod(longest) <= most_sites:
                longest[axis] *= 2
        counts = [math.ceil(side / most) for side, most in zip(shape, longest, strict=True)]
        return cls(shape, tuple(math.ceil(s / n) for s, n in zip(shape, counts, strict=True)))

    def label(
        self, bonded: Sequence[Bool[Array, " chains *shape"]]
    ) -> Int[Array, " chains *shape"]:
        """Label each site by the least of its cluster, counting through the whole batch.

        `bonded[axis]` says which sites are joined to the next along that axis, round the edge too.
        """
        # One array for all axes lets them share a loop, and so a block of random words.
        shifted = (each.astype(jnp.uint8) << np.uint8(axis) for axis, each in enumerate(bonded))
        bits = stored(functools.reduce(jnp.bitwise_or, shifted))
        labels = stored(self._label_tiles(bits))
        first, second = [], []
        for axis, (side, length) in enumerate(zip(self.shape, self.tile, strict=True)):
            # Each tile's last layer meets the next one's first, and so do the lattice's own.
            for boundary in [
                (slice(length - 1, side - 1, length), slice(length, side, length)),
                (slice(side - 1, side), slice(0, 1)),
            ]:
                here, there = ((*[slice(None)] * (axis + 1), layers) for layers in boundary)
                first.append(labels[here].ravel())
                joined = _has_bond(bits[here], axis)
                second.append(jnp.where(joined, labels[there], labels[here]).ravel())
        least = least_connected(labels.size, jnp.concatenate(first), jnp.concatenate(second))
        return gather(least, labels)

    def _label_tiles(self, bits: UInt8[Array, " chains *shape"]) -> Int[Array, " chains *shape"]:
        """Label the clusters, ignoring the bonds between tiles."""
        sites = jnp.arange(bits.size, dtype=jnp.int32).reshape(bits.shape)
        # In a tile that overhangs, a bond round the edge leads to a spare site: a dead end.
        tiles = stored(self._split(bits))
        walls = {
            axis: jnp.where(_has_bond(tiles, axis), np.uint8(0), _WALL)
            for axis, length in enumerate(self.tile)
            if length > 1
        }
        if not walls:
            return sites
        places = stored(self._join(least_in_tile(walls))).astype(jnp.uint32)
        # Walk from each site to its label, which is a place in the same tile.
        for axis, length in enumerate(self.tile):
            own = lax.broadcasted_iota(jnp.uint32, bits.shape, axis + 1) % length
            target = places // math.prod(self.tile[axis + 1 :]) % length
            sites += (target - own).astype(jnp.int32) * math.prod(self.shape[axis + 1 :])
        return sites

    @property
    def _counts(self) -> list[int]:
        return [math.ceil(s / length) for s, length in zip(self.shape, self.tile, strict=True)]

    @property
    def _order(self) -> list[int]:
        """Order (chains, tiles, length, tiles, length, ...) as (*lengths, chains, *tiles)."""
        rank = 2 * len(self.shape) + 1
        return [*range(2, rank, 2), 0, *range(1, rank, 2)]

    def _split(self, sites: UInt8[Array, " chains *shape"]) -> UInt8[Array, "*tile tiles"]:
        cuts = list(zip(self._counts, self.tile, strict=True))
        spare = [(0, math.prod(cut) - side) for cut, side in zip(cuts, self.shape, strict=True)]
        padded = jnp.pad(sites, [(0, 0), *spare]).reshape(-1, *itertools.chain(*cuts))
        return padded.transpose(self._order).reshape(*self.tile, -1)

    def _join(self, tiles: Array) -> Array:
        cut = tiles.reshape(*self.tile, -1, *self._counts).transpose(np.argsort(self._order))
        padded = cut.reshape(-1, *np.multiply(self._counts, self.tile))
        return padded[(slice(None), *map(slice, self.shape))]


def _has_bond(bits: UInt8[Array, "*shape"], axis: int) -> Bool[Array, "*shape"]:
    return bits & np.uint8(1 << axis) != 0


def least_in_tile(walls: dict[int, UInt8[Array, "*tile tiles"]]) -> UInt8[Array, "*tile tiles"]:
    """Find the least place in its tile that each site can reach, by scans along each axis.

    `walls[axis]` is 0 where a site is bonded to the next along that axis, and all ones where it is
    not. Or-ing it into a neighbour's label hides that label from `minimum`.
    """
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
    """Say whether any bond inside a tile still joins two different labels."""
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
