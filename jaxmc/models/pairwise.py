"""What the Ising and Potts models share: one coupling a bond, and a field."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmc.models.base import Model
from jaxmc.models.crystal import Crystal
from jaxmc.models.factors import FactorBlock
from jaxmc.models.graph import Graph
from jaxmc.models.lattice import Lattice
from jaxmc.support import checks
from jaxmc.support.pytree import array_module, static


class Pairwise(Model):
    """A bond adds J to -E where its two ends agree, and `unlike_bond` times J where they differ."""

    unlike_bond: ClassVar[float]

    structure: Lattice | Crystal | Graph = static()
    coupling: Any
    """One number, or an array that broadcasts to `structure.bond_shape`."""
    field: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.structure.shape

    @property
    def cardinalities(self) -> np.ndarray:
        return np.broadcast_to(np.int32(self.max_states), self.size)

    def edge_couplings(self) -> Any:
        """One coupling for each row of `structure.edge_list()`."""
        xp = array_module(self.coupling)
        if np.ndim(self.coupling) == 0:
            return xp.broadcast_to(xp.asarray(self.coupling), (self.structure.bond_count,))
        return self.structure.per_edge(xp.asarray(self.coupling))

    @abc.abstractmethod
    def site_tables(self) -> Any:
        """Each state's contribution to -E, of shape (states,) or (*shape, states)."""

    @abc.abstractmethod
    def order_parameter(self, counts: Int[Array, "states ..."]) -> Float[Array, "..."]:
        """The magnetisation, from the number of sites in each state."""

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


def checked_coupling(name: str, coupling: Any, bond_shape: tuple[int, ...]) -> Any:
    array = checks.real_array(name, coupling)
    checks.shape_among(name, array, {(): "uniform", bond_shape: "one for each bond"})
    return array


def is_on_lattice(model: Model) -> bool:
    return isinstance(model, Pairwise) and not isinstance(model.structure, Graph)
