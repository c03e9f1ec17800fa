"""A model's couplings, fields and evidence, cut up by sublattice."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.kernels.stencil.layout import Layout
from jaxmc.kernels.stencil.packing import split
from jaxmc.kernels.stencil.supercell import Link, Way
from jaxmc.support.pytree import PyTree, static


class Bundle(PyTree):
    """Links that share a coupling, so that their neighbours can be counted before weighing."""

    links: tuple[Link, ...] = static()
    coupling: Any
    """One number for each sublattice, or for each site."""

    def coupling_at(self, sublattice: Array, slab: int) -> Array:
        own = self.coupling[sublattice]
        return own[0, slab] if own.ndim else own


class Parameters(NamedTuple):
    """What varies from site to site is in the layout of `split`."""

    bundles: list[Bundle]
    site_tables: Array
    observed: Array | None
    """Each site's observed state, or -1."""
    beta: Float[Array, "chains_per_word outer *ones inner"]

    def fields_at(self, sublattice: Array, slab: int) -> Float[Array, "states ..."]:
        tables = self.site_tables
        return tables[sublattice, :, slab] if tables.ndim > 1 else tables


def parameters_of(layout: Layout, model: Any, beta: Float[Array, " chains"]) -> Parameters:
    tables, observed = jnp.asarray(model.site_tables()), None
    if tables.ndim > 1:
        tables = split(layout, jnp.moveaxis(tables, -1, 0))
    if model.evidence is not None:
        free = jnp.full(model.size, -1, jnp.int32)
        observed = split(layout, free.at[model.observed].set(model.observed_states)[None])
    per_lane = layout.per_word(beta.reshape(-1, layout.chains_per_word).T)
    return Parameters(_bundles(layout, jnp.asarray(model.coupling)), tables, observed, per_lane)


def _bundles(layout: Layout, coupling: Array) -> list[Bundle]:
    supercell, links = layout.supercell, layout.supercell.links
    if coupling.ndim == 0:
        return [Bundle(tuple(links), jnp.full(supercell.size, coupling))] if links else []
    if coupling.size == len(coupling):
        sites = supercell.places[:, -1]
        return [
            Bundle(tuple(alike), coupling.reshape(-1)[np.array(kinds)[sites]])
            for kinds, alike in itertools.groupby(links, lambda link: link.kinds)
        ]

    def along(way: Way) -> Array:
        weights = jnp.broadcast_to(coupling[way.kind], supercell.lattice.cells)
        # A bond's coupling is stored in the cell where it starts.
        back = way.bond.reversed().offset
        return weights if way.forward else jnp.roll(weights, back, range(weights.ndim))

    per_site = (jnp.stack([along(way) for way in link.ways], axis=-1) for link in links)
    return [
        Bundle((link,), split(layout, weights[None]))
        for link, weights in zip(links, per_site, strict=True)
    ]
