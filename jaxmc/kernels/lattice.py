"""Checkerboard sweeps of any Ising or Potts lattice, with four states to a word."""

import abc
import functools
import itertools
import operator
from collections.abc import Iterator
from typing import NamedTuple, Self, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxmc.kernels.base import AnnealingSweep, require_fit
from jaxmc.kernels.checkerboard import Checkerboard, CheckerboardKernel, Colours
from jaxmc.kernels.grid import join_lanes, lane_of
from jaxmc.kernels.heat_bath import Candidate, bernoulli, categorical, log_sum_exp_difference
from jaxmc.kernels.random_bits import uniform
from jaxmc.kernels.site_states import count_later_states, entry_of, spin_of, with_first_state
from jaxmc.models import Lattice, Model
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.pytree import Tree, static
from jaxmc.support.xla import sum_of_terms, together


class Neighbourhood(NamedTuple):
    """What an update rule sees of one lane of one colour."""

    words: Array
    """The colour's present states, in all lanes."""
    bonds: list[tuple[Array, Array]]
    tables: Array
    """(states,), or (states, ...) where the field varies."""
    observed: Array | None
    beta: Array


class LatticeParameters(NamedTuple):
    """Arrays that vary over the lattice are in the layout of `Checkerboard.split_sites`."""

    couplings: list[Array]
    site_tables: Array
    observed: Array | None
    """Each site's observed state, or -1."""
    beta: Array


class LatticeKernel(CheckerboardKernel):
    """For odd sides, per-bond couplings, per-site fields, evidence and Potts states."""

    states: int = static()
    unlike_bond: float = static()

    @abc.abstractmethod
    def _update(self, sites: Neighbourhood, noise: list[Array], lane: int) -> Array:
        """Draw one lane's new states. All lanes are given the same four random words."""

    @staticmethod
    def fits(model: Model) -> bool:
        return isinstance(model, Pairwise) and isinstance(model.structure, Lattice)

    @classmethod
    def for_model(cls, model: Model) -> Self:
        require_fit(cls, cls.fits(model), "an Ising or Potts lattice", model)
        model = cast(Pairwise, model)
        # Four lanes use up the four words of one Threefry block.
        lane_bits = next(bits for bits in (8, 16, 32) if model.max_states <= 2**bits)
        board = Checkerboard.of(cast(Lattice, model.structure), lane_bits)
        return cls(board, model.max_states, model.unlike_bond)

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> LatticeParameters:
        model = cast(Pairwise, model)
        board, coupling = self.board, jnp.asarray(model.coupling)
        couplings = [coupling] * len(board.directions)
        if coupling.ndim:
            couplings = board.split_bonds(cast(Lattice, model.structure), coupling)
        tables = jnp.asarray(model.site_tables())
        if tables.ndim > 1:
            tables = board.split_sites(tables, self.states)
        observed = None
        if model.evidence is not None:
            free = jnp.full(model.size, -1, jnp.int32)
            observed = board.split_sites(free.at[model.observed].set(model.observed_states))
        return LatticeParameters(couplings, tables, observed, board.per_lane(beta))

    def _reordered(
        self, model: Model, parameters: LatticeParameters, beta: Array, order: Array
    ) -> Tree:
        return parameters._replace(beta=self.board.per_lane(beta))

    def sweep(
        self, keys: Key[Array, " chains"], parameters: LatticeParameters, state: Colours
    ) -> Colours:
        board = self.board
        passes = (board.write, board.write_boundary) if board.odd_periodic_axes else (board.write,)
        for write, colour in itertools.product(passes, (0, 1)):
            noise, drawn = board.random_words(keys, colour), []
            for lane, sites in enumerate(self._neighbourhoods(parameters, state, colour)):
                states = self._update(sites, noise, lane)
                if sites.observed is not None:
                    states = jnp.where(sites.observed >= 0, sites.observed, states)
                drawn.append(states)
            state = write(state, colour, join_lanes(drawn))
        return state

    def _neighbourhoods(
        self, parameters: LatticeParameters, state: Colours, colour: int
    ) -> Iterator[Neighbourhood]:
        """Yield what the update of each lane of a colour needs."""
        tables, observed = parameters.site_tables, parameters.observed
        for lane in range(self.board.lanes):
            slab, chain = divmod(lane, self.chain_multiple)
            yield Neighbourhood(
                self.board.interior(state[colour]),
                self.bonds(parameters, state, colour, lane),
                tables if tables.ndim == 1 else tables[colour, :, slab],
                None if observed is None else observed[colour, slab],
                parameters.beta[chain],
            )

    def measure(
        self, model: Model, parameters: LatticeParameters, state: Colours
    ) -> tuple[Array, Array]:
        model = cast(Pairwise, model)
        board = self.board
        site_axes = range(1, len(board.sides) + 1)
        energies, counts = [], []
        for chain in range(self.chain_multiple):
            lanes = range(chain, board.lanes, self.chain_multiple)
            parts = [self._terms(parameters, state, c, lane) for c in (0, 1) for lane in lanes]
            terms, states = zip(*parts, strict=True)
            energies.append(-sum_of_terms(terms, site_axes).reshape(-1))
            counts.append(count_later_states(states, self.states))
        energy = board.total(jnp.stack(energies, axis=-1)).reshape(-1)
        later = board.total(jnp.stack(counts, axis=-1)).reshape(-1, len(energy))
        count = with_first_state(later, model.size)
        if parameters.site_tables.ndim == 1:
            energy -= jnp.sum(parameters.site_tables[:, None] * count.astype(float), axis=0)
        return energy, model.order_parameter(count)

    def bonds(
        self, parameters: LatticeParameters, state: Colours, colour: int, lane: int
    ) -> list[tuple[Array, Array]]:
        """List (coupling, neighbour's state) by direction, with coupling 0 past an open edge."""
        board, slab = self.board, lane // self.chain_multiple
        bonds = []
        for (axis, step), coupling in zip(board.directions, parameters.couplings, strict=True):
            if coupling.ndim:
                coupling = coupling[colour, slab]
            if not board.periodic[axis]:
                coupling = jnp.where(board.at_edge(colour, axis, step, slab), 0, coupling)
            bonds.append(
                (
                    coupling,
                    lane_of(board.neighbour(state, colour, axis, step), lane, board.lane_bits),
                )
            )
        return bonds

    def _logit(self, sites: Neighbourhood, candidate: Candidate, field: Array) -> Array:
        agreement = sum(jnp.where(other == candidate, weight, 0) for weight, other in sites.bonds)
        return sites.beta * (field + (1 - self.unlike_bond) * agreement)

    def _log_odds(self, sites: Neighbourhood) -> Array:
        """Compute the log odds of the second of two states."""
        field = sites.tables[1] - sites.tables[0]
        return sites.beta * (field + (1 - self.unlike_bond) * _signed_sum(sites.bonds))

    def _terms(
        self, parameters: LatticeParameters, state: Colours, colour: int, lane: int
    ) -> tuple[Array, Array]:
        """Compute each site's share of -E without a uniform field, and read its state.

        A cell that holds no site gives 0 for both.
        """
        board, tables = self.board, parameters.site_tables
        own = lane_of(board.interior(state[colour]), lane, board.lane_bits)
        term = jnp.zeros(own.shape)
        for weight, other in self.bonds(parameters, state, colour, lane)[::2]:
            term += weight * jnp.where(other == own, 1.0, self.unlike_bond)
        if tables.ndim > 1:
            term += entry_of(tables[colour, :, lane // self.chain_multiple], own)
        return self._at_sites(term, colour), self._at_sites(own, colour)

    def _at_sites(self, values: Array, colour: int) -> Array:
        """Put 0 in the cells past the edge of an odd last side."""
        *others, side = self.board.sides
        if side % 2 == 0:
            return values
        return jnp.where(self.board.coordinate(colour, len(others)) < side, values, 0)


class LatticeGibbs(LatticeKernel):
    """The heat bath for any Ising or Potts lattice."""

    _is_heat_bath = True

    def _update(self, sites: Neighbourhood, noise: list[Array], lane: int) -> Array:
        def logit(candidate: Candidate) -> Array:
            return self._logit(sites, candidate, sites.tables[candidate])

        if self.states == 2:
            return bernoulli(self._log_odds(sites), uniform(noise[lane])).astype(jnp.int32)
        return categorical(logit, self.states, uniform(noise[lane]))

    def _annealing_sweep(self, model: Model, chains: int) -> AnnealingSweep:
        board, per_word = self.board, self.chain_multiple
        if board.odd_periodic_axes:  # Two colours do not cover the lattice.
            return super()._annealing_sweep(model, chains)
        parameters = self.prepare(model, jnp.zeros(chains))
        site_axes = range(1, len(board.sides) + 1)

        def sweep(keys: Array, step: Array, state: Colours) -> tuple[Colours, Array]:
            log_weight = jnp.zeros(chains)
            for colour in (0, 1):
                noise = map(uniform, board.random_words(keys, colour))
                lanes = zip(self._neighbourhoods(parameters, state, colour), noise, strict=False)
                updates = [self._anneal_lane(*lane, step, colour) for lane in lanes]
                drawn, terms = zip(*updates, strict=True)
                sums = [sum_of_terms(terms[c::per_word], site_axes) for c in range(per_word)]
                words, sums = together(join_lanes(drawn), sums)
                log_weight += jnp.stack(sums, axis=-1).reshape(-1)
                state = board.write(state, colour, words)
            return state, log_weight

        return sweep

    def _anneal_lane(
        self, sites: Neighbourhood, noise: Array, step: Array, colour: int
    ) -> tuple[Array, Array]:
        """Draw one lane's new states, and give each site's incremental log weight."""
        beta, delta = step

        def logit(candidate: Candidate, bond_beta: Array, field_beta: Array) -> Array:
            unlike = self.unlike_bond
            bonds = sum(w * jnp.where(end == candidate, 1.0, unlike) for w, end in sites.bonds)
            total = bond_beta * bonds + field_beta * sites.tables[candidate]
            return jnp.broadcast_to(total, noise.shape)

        def before(candidate: Candidate) -> Array:
            free = logit(candidate, beta + colour * delta / 2, beta)
            if sites.observed is None:
                return free
            return jnp.where((sites.observed < 0) | (sites.observed == candidate), free, -jnp.inf)

        def change(candidate: Candidate) -> Array:
            return logit(candidate, delta / 2, delta)

        drawn = categorical(lambda each: before(each) + change(each), self.states, noise)
        return drawn, self._at_sites(log_sum_exp_difference(before, change, self.states), colour)


def _signed_sum(bonds: list[tuple[Array, Array]]) -> Array:
    """Add the couplings to neighbours in state 1, and subtract those to neighbours in state 0."""
    terms = [weight * spin_of(other) for weight, other in bonds]
    return functools.reduce(operator.add, terms) if terms else jnp.zeros(())
