"""The heat bath on triangular, honeycomb and next-nearest lattices, with no gathers.

It updates one sublattice of a `Supercell` after another. Neighbours that share a coupling are
counted four sites to a word, and only the counts are weighed.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jaxmc.kernels.base import Kernel, require_fit
from jaxmc.kernels.grid import lane_of
from jaxmc.kernels.heat_bath import Candidate, bernoulli, categorical
from jaxmc.kernels.random_bits import uniform
from jaxmc.kernels.site_states import count_later_states, entry_of, with_first_state
from jaxmc.kernels.supercell import (
    ABSENT,
    BYTE_LANES,
    Link,
    Stack,
    SublatticeGrid,
    SublatticeWords,
    Supercell,
    along_link,
    differs,
    in_every_lane,
    lane_sums,
    matches,
    ones_less_zeros,
    pack_states,
    split_sites,
    unpack_states,
)
from jaxmc.models import Model, UnitCellLattice
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.platforms import on_cpu
from jaxmc.support.pytree import PyTree, static
from jaxmc.support.xla import stored, sum_of_terms

_Value = TypeVar("_Value")


class Bundle(PyTree):
    """Links that share a coupling, so that their neighbours can be counted before weighing."""

    links: tuple[Link, ...] = static()
    coupling: Array
    """One number for each sublattice, or for each site."""

    def coupling_at(self, slab: int) -> Array:
        """Read one slab's couplings, once `StencilParameters.of` has chosen the sublattice."""
        return self.coupling[0, slab] if self.coupling.ndim else self.coupling


class StencilParameters(NamedTuple):
    """What varies from site to site is in the layout of `split_sites`."""

    bundles: list[Bundle]
    site_tables: Array
    observed: Array | None
    """Each site's observed state, or -1."""
    beta: Float[Array, "chains_per_word outer *ones inner"]

    def of(self, sublattice: Array) -> "StencilParameters":
        """Select one sublattice's share."""
        varying = self.site_tables if self.site_tables.ndim > 1 else None
        shares = jax.tree.map(lambda each: each[sublattice], (self.bundles, varying, self.observed))
        # A loop that is fused with these dynamic slices is scalar.
        if on_cpu() and any(each.ndim for each in jax.tree.leaves(shares)):
            shares = stored(shares)
        bundles, tables, observed = shares
        tables = self.site_tables if tables is None else tables
        return StencilParameters(bundles, tables, observed, self.beta)

    def fields_at(self, slab: int) -> Float[Array, "states ..."]:
        """Read one slab's tables, once `of` has chosen the sublattice."""
        return self.site_tables[:, slab] if self.site_tables.ndim > 1 else self.site_tables


def parameters_of(
    layout: SublatticeGrid, model: Pairwise, beta: Float[Array, " chains"]
) -> StencilParameters:
    """Cut a model's couplings, fields and evidence up by sublattice."""
    tables, observed = jnp.asarray(model.site_tables()), None
    if tables.ndim > 1:
        tables = split_sites(layout, jnp.moveaxis(tables, -1, 0))
    if model.evidence is not None:
        free = jnp.full(model.size, -1, jnp.int32)
        observed = split_sites(layout, free.at[model.observed].set(model.observed_states)[None])
    bundles = _bundles(layout, jnp.asarray(model.coupling))
    return StencilParameters(bundles, tables, observed, layout.per_lane(beta))


def _bundles(layout: SublatticeGrid, coupling: Array) -> list[Bundle]:
    supercell, links = layout.supercell, layout.supercell.links
    if coupling.ndim == 0:
        return [Bundle(tuple(links), jnp.full(supercell.size, coupling))] if links else []
    if coupling.size == len(coupling):
        sites = supercell.places[:, -1]
        return [
            Bundle(tuple(alike), coupling.reshape(-1)[np.array(kinds)[sites]])
            for kinds, alike in itertools.groupby(links, lambda link: link.kinds)
        ]

    return [Bundle((link,), along_link(layout, link, coupling)) for link in links]


class StencilGibbs(Kernel):
    """For Ising and Potts models on triangular, honeycomb and next-nearest lattices."""

    _is_heat_bath = True

    layout: SublatticeGrid = static()
    states: int = static()
    unlike_bond: float = static()

    @staticmethod
    def fits(model: Model) -> bool:
        return (
            isinstance(model, Pairwise)
            and isinstance(model.structure, UnitCellLattice)
            and model.max_states <= ABSENT
            and Supercell.of(model.structure).is_efficient
        )

    @classmethod
    def for_model(cls, model: Model) -> Self:
        needs = (
            "a triangular, honeycomb or next-nearest lattice with at most 3 axes and "
            f"{ABSENT} states, whose periodic sides have small divisors"
        )
        require_fit(cls, cls.fits(model), needs, model)
        model = cast(Pairwise, model)
        grid = SublatticeGrid(Supercell.of(cast(UnitCellLattice, model.structure)))
        return cls(grid, model.max_states, model.unlike_bond)

    @property
    def chain_multiple(self) -> int:
        return self.layout.chains_per_word

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> StencilParameters:
        return parameters_of(self.layout, cast(Pairwise, model), beta)

    def _reordered(
        self, model: Model, parameters: StencilParameters, beta: Array, order: Array
    ) -> "StencilParameters":
        return parameters._replace(beta=self.layout.per_lane(beta))

    def sweep(
        self, keys: Key[Array, " chains"], parameters: StencilParameters, state: Stack
    ) -> Stack:
        layout = self.layout

        # A draw that XLA fuses with a write to the array it reads is scalar. So each turn writes
        # what the turn before drew, and the first puts back what is already there.
        def turn(
            sublattice: Array, carry: tuple[Stack, SublatticeWords]
        ) -> tuple[Stack, SublatticeWords]:
            stack = layout.write(carry[0], jnp.maximum(sublattice - 1, 0), carry[1])
            return stack, self._draw(keys, parameters.of(sublattice), stack, sublattice)

        start = state, layout.interior(state[0])
        state, drawn = jax.lax.fori_loop(0, len(state), turn, start)
        return layout.write(state, len(state) - 1, drawn)

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Stack:
        return pack_states(self.layout, model.states_of(spins))

    def decode(self, model: Model, state: Stack) -> Int[Array, " chains *shape"]:
        return model.values_of(unpack_states(self.layout, state, model.dtype)).reshape(
            -1, *model.shape
        )

    def measure(
        self, model: Model, parameters: StencilParameters, state: Stack
    ) -> tuple[Array, Array]:
        model = cast(Pairwise, model)
        return energy_and_magnetization(self.layout, model, parameters, state)

    def _draw(
        self, keys: Array, parameters: StencilParameters, stack: Stack, sublattice: Array
    ) -> SublatticeWords:
        layout, bundles = self.layout, parameters.bundles
        ends = [[layout.neighbour(stack, link, sublattice) for link in b.links] for b in bundles]
        noise = layout.random_words(keys, sublattice)

        @_once_for_each_state
        def counts_of(state: Candidate) -> list[SublatticeWords]:
            wanted = in_every_lane(state)
            return [lane_sums(matches(end, wanted) for end in each) for each in ends]

        def draw(lane: int) -> Array:
            slab, chain = divmod(lane, self.chain_multiple)
            fields, chance = parameters.fields_at(slab), uniform(noise[lane])

            def weighed(field: Array, counts: list[Array]) -> Array:
                pairs = zip(bundles, counts, strict=True)
                local_field = sum(b.coupling_at(slab) * n.astype(float) for b, n in pairs)
                return parameters.beta[chain] * (field + (1 - self.unlike_bond) * local_field)

            @_once_for_each_state
            def logit(state: Candidate) -> Array:
                return weighed(fields[state], [lane_of(n, lane) for n in counts_of(state)])

            if self.states == 2:
                leads = [ones_less_zeros(each, lane) for each in ends]
                drawn = bernoulli(weighed(fields[1] - fields[0], leads), chance).astype(jnp.int32)
            else:
                drawn = categorical(logit, self.states, chance)
            if parameters.observed is None:
                return drawn
            observed = parameters.observed[0, slab]
            return jnp.where(observed >= 0, observed, drawn)

        return layout.join(sublattice, [draw(lane) for lane in range(BYTE_LANES)])


def _once_for_each_state(function: Callable[[Candidate], _Value]) -> Callable[[Candidate], _Value]:
    """Cache by state, so as not to trace terms twice. A loop's counter is not cached."""
    cached = functools.cache(function)
    return lambda state: cached(state) if isinstance(state, int) else function(state)


def energy_and_magnetization(
    layout: SublatticeGrid, model: Pairwise, parameters: StencilParameters, stack: Stack
) -> tuple[Float[Array, " chains"], Float[Array, " chains"]]:
    """Measure each chain without leaving the layout."""
    site_axes = range(1, len(layout.block) + 1)
    lanes_of_chains = np.arange(BYTE_LANES).reshape(layout.slabs, -1).T.tolist()

    def of(sublattice: Array) -> tuple[Array, Array]:
        words, local = layout.interior(stack[sublattice]), parameters.of(sublattice)
        counts_of = _bond_counts(layout, parameters, stack, sublattice, words)
        own = [lane_of(words, lane) for lane in range(BYTE_LANES)]

        def share(lane: int) -> Array:
            """Compute each site's share of -E, leaving out a uniform field."""
            slab, term = lane // layout.chains_per_word, jnp.zeros(words.shape)
            for number, count in counts_of.items():
                bonds, broken = (lane_of(halves, lane).astype(float) / 2 for halves in count)
                coupling = local.bundles[number].coupling_at(slab)
                term += coupling * (bonds - (1 - model.unlike_bond) * broken)
            if parameters.site_tables.ndim > 1:
                # A site that does not exist has only zeros in its table.
                term += entry_of(local.fields_at(slab), own[lane])
            return term

        sums, counts = [], []
        for lanes in lanes_of_chains:
            sums.append(sum_of_terms(map(share, lanes), site_axes).reshape(-1))
            counts.append(count_later_states([own[lane] for lane in lanes], model.max_states))
        energies = jnp.stack(sums, -1).reshape(-1)
        return energies, jnp.stack(counts, -1).reshape(-1, len(energies))

    sums, counts = jax.lax.map(of, jnp.arange(len(stack)))
    energy, count = -sums.sum(axis=0), with_first_state(counts.sum(axis=0), model.size)
    if parameters.site_tables.ndim == 1:
        energy -= jnp.sum(parameters.site_tables[:, None] * count.astype(float), axis=0)
    return energy, model.order_parameter(count)


def _bond_counts(
    layout: SublatticeGrid,
    parameters: StencilParameters,
    stack: Stack,
    sublattice: Array,
    words: SublatticeWords,
) -> dict[int, tuple[SublatticeWords, SublatticeWords]]:
    """Count, by bundle, the halves of bonds that a site answers for, and the unlike ones."""
    is_whole, absent = all(layout.supercell.lattice.periodic), in_every_lane(ABSENT)

    def count(link: Link) -> tuple[SublatticeWords, SublatticeWords]:
        end = layout.neighbour(stack, link, sublattice)
        exists = in_every_lane(1) if is_whole else differs(words, absent) & differs(end, absent)
        halves = np.uint32(_halves(link))
        return halves * exists, halves * (differs(end, words) & exists)

    counted = (list(map(count, filter(_halves, bundle.links))) for bundle in parameters.bundles)
    return {
        number: (lane_sums(bonds for bonds, _ in each), lane_sums(broken for _, broken in each))
        for number, each in enumerate(counted)
        if each
    }


def _halves(link: Link) -> int:
    """Count a bond at its start, or half at each end where one link follows it both ways."""
    return all(way.forward for way in link.ways) + any(way.forward for way in link.ways)
