"""Checkerboard sweeps of any Ising or Potts lattice."""

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.bond_signs import by_direction
from jaxmc.kernels.checkerboard import Checkerboard, Colours
from jaxmc.kernels.conditionals import categorical
from jaxmc.kernels.random_bits import uniform
from jaxmc.kernels.reductions import sum_of_terms
from jaxmc.models import Lattice, Model
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.pytree import static


class Neighbourhood(NamedTuple):
    """What an update rule sees of one lane of one colour."""

    words: Array
    """The colour's present states, in all lanes."""
    bonds: list[tuple[Array, Array]]
    tables: Array
    """(states,), or (states, ...) where the field varies."""
    beta: Array


class _Parameters(NamedTuple):
    """Arrays that vary over the lattice are in the layout of `Checkerboard.split_sites`."""

    couplings: list[Array]
    site_tables: Array
    observed: Array | None
    """Each site's observed state, or -1."""
    beta: Array


class LatticeKernel(Kernel):
    """For odd sides, per-bond couplings, per-site fields, evidence and Potts states."""

    board: Checkerboard = static()
    states: int = static()
    unlike_bond: float = static()

    @abc.abstractmethod
    def _update(self, sites: Neighbourhood, noise: list[Array], lane: int) -> Array:
        """One lane's new states. All lanes are given the same four random words."""

    @staticmethod
    def fits(model: Model) -> bool:
        return isinstance(model, Pairwise) and isinstance(model.structure, Lattice)

    @classmethod
    def for_model(cls, model: Any) -> Self:
        if not cls.fits(model):
            raise ValueError(
                f"kernel {cls.__name__} needs an Ising or Potts lattice, got the {model.describe()}"
            )
        # Four lanes use up the four words of one Threefry block.
        lane_bits = next(bits for bits in (8, 16, 32) if model.max_states <= 2**bits)
        return cls(Checkerboard.of(model.structure, lane_bits), model.max_states, model.unlike_bond)

    @property
    def chain_multiple(self) -> int:
        return self.board.chains_per_word

    def prepare(self, model: Any, beta: Float[Array, " chains"]) -> _Parameters:
        board, coupling = self.board, jnp.asarray(model.coupling)
        couplings = [coupling] * len(board.directions)
        if coupling.ndim:
            couplings = by_direction(board, model.structure, coupling)
        tables = jnp.asarray(model.site_tables())
        if tables.ndim > 1:
            tables = board.split_sites(tables, self.states)
        observed = None
        if model.evidence is not None:
            free = jnp.full(model.size, -1, jnp.int32)
            observed = board.split_sites(free.at[model.observed].set(model.observed_states))
        per_lane = board.per_word(beta.reshape(-1, self.chain_multiple).T)
        return _Parameters(couplings, tables, observed, per_lane)

    def sweep(self, keys: Key[Array, " chains"], parameters: Any, state: Colours) -> Colours:
        board = self.board
        for write in (board.write, board.write_waiting) if board.seams else (board.write,):
            for colour in (0, 1):
                noise = board.random_words(keys, colour)
                lanes = [
                    self._resample(parameters, state, colour, lane, noise)
                    for lane in range(board.lanes)
                ]
                state = write(state, colour, board.join_lanes(lanes))
        return state

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Colours:
        return self.board.pack(model.states_of(spins))

    def decode(self, model: Model, state: Colours) -> Int[Array, " chains *shape"]:
        return model.values_of(self.board.unpack(state, model.dtype)).reshape(-1, *model.shape)

    def measure(self, model: Any, parameters: Any, state: Colours) -> tuple[Array, Array]:
        board = self.board
        site_axes = tuple(range(-len(board.sides) - 1, -1))
        energies, counts = [], []
        for chain in range(self.chain_multiple):
            lanes = range(chain, board.lanes, self.chain_multiple)
            parts = [self._terms(parameters, state, c, lane) for c in (0, 1) for lane in lanes]
            energies.append(-sum_of_terms((term for term, _ in parts), site_axes).reshape(-1))
            members = sum(member.astype(jnp.int32) for _, member in parts)
            counts.append(jnp.sum(members, site_axes).reshape(self.states, -1))
        energy = board.total(jnp.stack(energies, axis=-1)).reshape(-1)
        count = board.total(jnp.stack(counts, axis=-1)).reshape(self.states, -1)
        if parameters.site_tables.ndim == 1:
            energy -= jnp.sum(parameters.site_tables[:, None] * count.astype(float), axis=0)
        return energy, model.order_parameter(count)

    def bonds(
        self, parameters: _Parameters, state: Colours, colour: int, lane: int
    ) -> list[tuple[Array, Array]]:
        """(coupling, neighbour's state) in each direction, with no coupling past an open edge."""
        board, slab = self.board, lane // self.chain_multiple
        bonds = []
        for (axis, step), coupling in zip(board.directions, parameters.couplings, strict=True):
            if coupling.ndim:
                coupling = coupling[colour, slab]
            if not board.periodic[axis]:
                coupling = jnp.where(board.at_edge(colour, axis, step, slab), 0, coupling)
            bonds.append((coupling, board.lane(board.neighbour(state, colour, axis, step), lane)))
        return bonds

    def _logit(self, sites: Neighbourhood, candidate: Any, field: Array) -> Array:
        agreement = sum(jnp.where(other == candidate, weight, 0) for weight, other in sites.bonds)
        return sites.beta * (field + (1 - self.unlike_bond) * agreement)

    def _resample(
        self, parameters: _Parameters, state: Colours, colour: int, lane: int, noise: list[Array]
    ) -> Array:
        tables = parameters.site_tables
        slab, chain = divmod(lane, self.chain_multiple)
        sites = Neighbourhood(
            self.board.interior(state[colour]),
            self.bonds(parameters, state, colour, lane),
            tables if tables.ndim == 1 else tables[colour, :, slab],
            parameters.beta[chain],
        )
        drawn = self._update(sites, noise, lane)
        if parameters.observed is None:
            return drawn
        observed = parameters.observed[colour, slab]
        return jnp.where(observed >= 0, observed, drawn)

    def _terms(
        self, parameters: _Parameters, state: Colours, colour: int, lane: int
    ) -> tuple[Array, Array]:
        """Each site's share of -E, leaving out a uniform field, and which state it is in."""
        board, tables = self.board, parameters.site_tables
        own = board.lane(board.interior(state[colour]), lane)
        last = len(board.sides) - 1
        is_site = board.coordinate(colour, last) < board.sides[last]
        member = jax.vmap(lambda each: (own == each) & is_site)(np.arange(self.states))
        term = jnp.zeros(own.shape)
        for weight, other in self.bonds(parameters, state, colour, lane)[::2]:
            term += jnp.where(other == own, weight, self.unlike_bond * weight)
        if tables.ndim > 1:
            term += jnp.where(member, tables[colour, :, lane // self.chain_multiple], 0).sum(0)
        return jnp.where(is_site, term, 0), member


class LatticeGibbs(LatticeKernel):
    """The heat bath for any Ising or Potts lattice."""

    def _update(self, sites: Neighbourhood, noise: list[Array], lane: int) -> Array:
        def logit(candidate: Any) -> Array:
            return self._logit(sites, candidate, sites.tables[candidate])

        return categorical(logit, self.states, uniform(noise[lane]))
