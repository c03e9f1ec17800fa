"""What the Ising and Potts models share: a coupling on each bond and a field on each site.

Both have -E = sum_ij J_ij b(x_i, x_j) + sum_i h_i(x_i), where b is 1 for equal states and
`unlike_bond` for different ones. The bonds come from a lattice or a graph.
"""

import abc
import functools
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmc.models.base import Model
from jaxmc.models.conditionals import LocalConditionals
from jaxmc.models.factors import FactorBlock, WeightedEvents
from jaxmc.models.graph import Graph
from jaxmc.models.lattice import Lattice, hypercubic
from jaxmc.models.unit_cell import LATTICES, UnitCellLattice
from jaxmc.support import checks
from jaxmc.support.pytree import AnyArray, Tree, array_module, static


class Pairwise(Model):
    """A bond adds J to -E where its two ends agree, and `unlike_bond` times J where they differ."""

    unlike_bond: ClassVar[float]

    structure: Lattice | UnitCellLattice | Graph = static()
    coupling: AnyArray
    """One number, or an array that broadcasts to `structure.bond_shape`."""
    field: AnyArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.structure.shape

    @property
    def cardinalities(self) -> np.ndarray:
        return np.broadcast_to(np.int32(self.max_states), self.size)

    def edge_couplings(self) -> AnyArray:
        """Return one coupling for each row of `structure.edge_list()`."""
        xp = array_module(self.coupling)
        if np.ndim(self.coupling) == 0:
            return xp.broadcast_to(xp.asarray(self.coupling), (self.structure.bond_count,))
        return self.structure.per_edge(xp.asarray(self.coupling))

    @abc.abstractmethod
    def site_tables(self) -> AnyArray:
        """Return each state's contribution to -E, of shape (states,) or (*shape, states)."""

    @abc.abstractmethod
    def order_parameter(self, counts: Int[Array, "states ..."]) -> Float[Array, "..."]:
        """Compute the magnetisation, from the number of sites in each state."""

    def magnetization(self, spins: ArrayLike) -> Float[Array, "*batch"]:
        def of_one(one: Array) -> Array:
            values = self.values_of(jnp.arange(self.max_states)).astype(one.dtype)
            return self.order_parameter(jax.vmap(lambda value: jnp.sum(one == value))(values))

        return self._map_configurations(of_one, spins)

    def factor_blocks(self) -> tuple[FactorBlock, ...]:
        xp = array_module(self.coupling, self.field)
        states, edges = self.max_states, self.structure.edge_list()
        bond_table = np.where(np.eye(states, dtype=bool), 1.0, self.unlike_bond)
        # A uniform coupling stays one table, seen once for each bond.
        couplings = self.edge_couplings() if np.ndim(self.coupling) else self.coupling
        bond_tables = xp.reshape(xp.asarray(couplings), (-1, 1, 1)) * bond_table[None]
        site_tables = xp.broadcast_to(self.site_tables(), (*self.shape, states))
        sites = np.arange(self.size, dtype=np.int32)[:, None]
        return (
            FactorBlock(sites, site_tables.reshape(self.size, states)),
            FactorBlock(edges, xp.broadcast_to(bond_tables, (len(edges), states, states))),
        )

    def _conditionals(self) -> LocalConditionals:
        return PairwiseConditionals(self)

    def _incidence_count(self) -> int:
        return self.structure.bond_count

    def _kind_sizes(self) -> list[int]:
        return [self.size]

    def _fingerprint_terms(self) -> Iterator[str | ArrayLike]:
        structure = self.structure
        yield from (self.unlike_bond, self.max_states, np.array(self.shape))
        if isinstance(structure, Graph):
            yield structure.edge_list()
        else:  # A large lattice could not afford to be listed bond by bond.
            yield from map(np.array, (structure.periodic, structure.bond_shape))
            yield structure.primitive_vectors()
        yield from (self.coupling, self.field)

    def _learnable(self) -> Model:
        return self

    def _parameters(self) -> dict[str, Tree]:
        return {"coupling": self.coupling, "field": self.field}

    def _parameter_ties(self) -> tuple[Int[np.ndarray, " entries"], Bool[np.ndarray, " entries"]]:
        classes, apart = super()._parameter_ties()
        structure, shape = self.structure, np.shape(self.coupling)
        bonds = np.arange(np.size(self.coupling)).reshape(shape)
        if isinstance(structure, UnitCellLattice) and shape not in ((), structure.bond_shape):
            # A uniform J and a uniform J2 are each stored once for every kind of bond.
            nearest = len(structure.unit_cell.nearest)
            classes[bonds[:nearest]], classes[bonds[nearest:]] = 0, nearest
            apart[:nearest] = True
        elif shape:
            classes[np.setdiff1d(bonds, structure.per_edge(bonds))] = -1
        return classes, apart

    def _parameter_terms(self, entries: dict[str, Tree]) -> Iterator[WeightedEvents]:
        if entries["coupling"].shape == self.structure.bond_shape:
            edges = self.structure.edge_list()
            yield WeightedEvents(
                self.structure.per_edge(entries["coupling"]), edges, np.zeros_like(edges)
            )
        if entries["field"].ndim and np.ndim(self.site_tables()) > 1:
            sites = np.arange(self.size)[:, None]
            yield WeightedEvents.of_tables(sites, entries["field"].reshape(self.size, -1))


class PairwiseConditionals(LocalConditionals):
    """The logit of state s at site i is h_i(s) + (1 - unlike_bond) sum_j J_ij [x_j = s]."""

    model: Pairwise

    def with_parameters(self, model: Model) -> Self:
        assert isinstance(model, Pairwise)
        return type(self)(model)

    def logits(self, statistics: Int[Array, " variables"]) -> Float[Array, "states variables"]:
        model, states = self.model, self.model.max_states
        chex.assert_shape(statistics, (model.size,))
        sites = statistics.reshape(model.shape)
        neighbour_sum = functools.partial(model.structure.neighbour_sum, model.coupling)
        if states == 2:  # Only the difference matters, and it needs one sum.
            local_field = neighbour_sum(2.0 * sites - 1)
            agreeing = jnp.stack([jnp.zeros_like(local_field), local_field])
        else:
            agreeing = jax.vmap(neighbour_sum)(jax.nn.one_hot(sites, states, axis=0))
        fields = jnp.moveaxis(jnp.broadcast_to(model.site_tables(), (*model.shape, states)), -1, 0)
        return (fields + (1 - model.unlike_bond) * agreeing).reshape(states, model.size)


def checked_coupling(name: str, coupling: ArrayLike, bond_shape: tuple[int, ...]) -> AnyArray:
    """Check that a coupling is one number, or one for each bond."""
    array = checks.real_array(name, coupling)
    checks.shape_among(name, array, {(): "uniform", bond_shape: "one for each bond"})
    return array


def is_on_lattice(model: Model) -> bool:
    """Say whether this is an Ising or Potts model on any kind of lattice."""
    return isinstance(model, Pairwise) and not isinstance(model.structure, Graph)


def coupled_lattice(
    name: str,
    shape: int | Sequence[int],
    periodic: bool | Sequence[bool],
    coupling: ArrayLike,
    next_nearest: ArrayLike | None,
) -> tuple[Lattice | UnitCellLattice, AnyArray]:
    """Build a named lattice, and one array that holds the couplings of all its bonds."""
    name, grid = checks.choice("lattice", name, LATTICES), hypercubic(shape, periodic)
    if name == "square" and next_nearest is None:
        return grid, checked_coupling("coupling", coupling, grid.bond_shape)
    lattice = _checked(UnitCellLattice(name, grid.shape, grid.periodic, next_nearest is not None))
    near_kinds, far_kinds = len(lattice.unit_cell.nearest), len(lattice.unit_cell.next_nearest)
    near = checked_coupling("coupling", coupling, (near_kinds, *lattice.cells))
    if next_nearest is None:
        return lattice, near
    far = checked_coupling("next_nearest", next_nearest, (far_kinds, *lattice.cells))
    # Two uniform couplings take one number for each kind of bond, whatever the size.
    cells = lattice.cells if near.ndim or far.ndim else (1,) * len(lattice.cells)
    xp = array_module(near, far)
    both = xp.broadcast_to(near, (near_kinds, *cells)), xp.broadcast_to(far, (far_kinds, *cells))
    return lattice, checks.real_array("coupling", xp.concatenate(both))


def _checked(lattice: UnitCellLattice) -> UnitCellLattice:
    if lattice.name != "square" and len(lattice.cells) != 2:
        raise ValueError(
            f"shape must have two sides for a {lattice.name} lattice, got {lattice.cells}"
        )
    if lattice.size > checks.LARGEST_COUNT:
        raise ValueError(f"shape must give fewer than 2^31 sites, got {lattice.shape}")
    if lattice.cells == (2,) and lattice.periodic[0]:
        raise ValueError(
            "shape must be at least 3 for a ring with next_nearest, "
            "since in a ring of 2 each site is its own second neighbour"
        )
    return lattice
