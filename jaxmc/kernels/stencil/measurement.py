"""Energy and magnetisation, read off the stencil kernel's layout."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.kernels.reductions import sum_of_terms
from jaxmc.kernels.stencil.lanes import ABSENT, LANES, differs, in_every_lane, lane_of, total
from jaxmc.kernels.stencil.layout import Layout, Stack, Words
from jaxmc.kernels.stencil.parameters import Parameters
from jaxmc.kernels.stencil.supercell import Link
from jaxmc.models.pairwise import Pairwise


def energy_and_magnetization(
    layout: Layout, model: Pairwise, parameters: Parameters, stack: Stack
) -> tuple[Float[Array, " chains"], Float[Array, " chains"]]:
    site_axes, states = tuple(range(-len(layout.block) - 1, -1)), model.max_states
    lanes_of_chains = np.arange(LANES).reshape(layout.slabs, -1).T.tolist()

    def of(sublattice: Array) -> tuple[Array, Array]:
        words = layout.interior(stack[sublattice])
        tallies = _bond_tallies(layout, parameters, stack, sublattice, words)
        members = [_members(words, lane, states) for lane in range(LANES)]

        def share(lane: int) -> Array:
            """Each site's share of -E, leaving out a uniform field."""
            slab, term = lane // layout.chains_per_word, jnp.zeros(words.shape)
            for number, tally in tallies.items():
                bonds, broken = (lane_of(halves, lane).astype(float) / 2 for halves in tally)
                coupling = parameters.bundles[number].coupling_at(sublattice, slab)
                term += coupling * (bonds - (1 - model.unlike_bond) * broken)
            if parameters.site_tables.ndim > 1:
                term += jnp.where(members[lane], parameters.fields_at(sublattice, slab), 0).sum(0)
            return term

        gains, counts = [], []
        for lanes in lanes_of_chains:
            gains.append(sum_of_terms(map(share, lanes), site_axes).reshape(-1))
            in_state = sum(members[lane].astype(jnp.int32) for lane in lanes)
            counts.append(jnp.sum(in_state, site_axes).reshape(states, -1))
        return jnp.stack(gains, -1).reshape(-1), jnp.stack(counts, -1).reshape(states, -1)

    gains, counts = jax.lax.map(of, jnp.arange(len(stack)))
    energy, count = -gains.sum(axis=0), counts.sum(axis=0)
    if parameters.site_tables.ndim == 1:
        energy -= jnp.sum(parameters.site_tables[:, None] * count.astype(float), axis=0)
    return energy, model.order_parameter(count)


def _members(words: Words, lane: int, states: int) -> Array:
    return jax.vmap(lambda state: lane_of(words, lane) == state)(np.arange(states))


def _bond_tallies(
    layout: Layout, parameters: Parameters, stack: Stack, sublattice: Array, words: Words
) -> dict[int, tuple[Words, Words]]:
    """For each bundle, the halves of bonds that a site answers for, and those with unlike ends."""
    is_whole, absent = all(layout.supercell.lattice.periodic), in_every_lane(ABSENT)

    def tally(link: Link) -> tuple[Words, Words]:
        end = layout.neighbour(stack, link, sublattice)
        exists = in_every_lane(1) if is_whole else differs(words, absent) & differs(end, absent)
        halves = np.uint32(_halves(link))
        return halves * exists, halves * (differs(end, words) & exists)

    counted = (list(map(tally, filter(_halves, bundle.links))) for bundle in parameters.bundles)
    return {
        number: (total(bonds for bonds, _ in each), total(broken for _, broken in each))
        for number, each in enumerate(counted)
        if each
    }


def _halves(link: Link) -> int:
    """A bond counts at its start, or half at each end where one link follows it both ways."""
    return all(way.forward for way in link.ways) + any(way.forward for way in link.ways)
