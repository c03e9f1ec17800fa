"""Between arrays over the sites and the stencil kernel's layout."""

import itertools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from jaxmc.kernels.stencil.lanes import ABSENT, LANES, in_every_lane, join_lanes, lane_of
from jaxmc.kernels.stencil.layout import Layout, Stack


def split(
    layout: Layout, per_site: Shaped[Array, " rows *shape"], fill: int = 0
) -> Shaped[Array, "sublattices rows slabs 1 *block 1"]:
    supercell, rows = layout.supercell, len(per_site)
    cells = supercell.lattice.cells
    spare = [(0, -side % period) for side, period in zip(cells, supercell.period, strict=True)]
    by_cell = per_site.reshape(rows, *cells, -1)
    padded = jnp.pad(by_cell, [(0, 0), *spare, (0, 0)], constant_values=fill)
    pairs = zip((*supercell.counts, 1), supercell.shape, strict=True)
    apart = jnp.moveaxis(padded.reshape(rows, *itertools.chain(*pairs)), *_woven_axes(layout))
    return apart.reshape(supercell.size, rows, layout.slabs, 1, *layout.block, 1)


def pack(layout: Layout, states: Int[Array, " chains *shape"]) -> Stack:
    apart = split(layout, states, ABSENT)
    cut = apart.reshape(len(apart), -1, layout.chains_per_word, layout.slabs, *layout.block)
    places = (divmod(lane, layout.chains_per_word) for lane in range(LANES))
    words = join_lanes([cut[:, :, chain, slab] for slab, chain in places])
    last = layout.words_last(words.shape[1])
    words = jnp.moveaxis(words, 1, -1)[:, None] if last else words[..., None]

    def put(sublattice: Array, stack: Stack) -> Stack:
        return layout.write(stack, sublattice, words[sublattice])

    framed = (*words.shape[:2], *(length + 2 for length in layout.block), words.shape[-1])
    blank = jnp.full(framed, in_every_lane(ABSENT))
    return jax.lax.fori_loop(0, len(words), put, blank)


def unpack(layout: Layout, stack: Stack, dtype: np.dtype) -> Int[Array, "chains *cells sites"]:
    supercell = layout.supercell
    words = jnp.moveaxis(layout.interior(stack), -1, 1)
    words = words.reshape(len(stack), -1, math.prod(layout.block))
    lanes = jnp.stack([lane_of(words, lane).astype(dtype) for lane in range(LANES)], axis=2)
    by_slab = lanes.reshape(*words.shape[:2], layout.slabs, layout.chains_per_word, -1)
    apart = by_slab.swapaxes(2, 3).reshape(*supercell.shape, -1, *supercell.counts, 1)
    woven = jnp.moveaxis(apart, *reversed(_woven_axes(layout)))
    padded = woven.reshape(-1, *map(operator.mul, (*supercell.counts, 1), supercell.shape))
    return padded[:, *map(slice, supercell.lattice.cells)]


def _woven_axes(layout: Layout) -> tuple[range, range]:
    """Where the axes within a supercell are: each after its count of supercells, or all first."""
    axes = len(layout.supercell.shape)
    return range(2, 2 * axes + 1, 2), range(axes)
