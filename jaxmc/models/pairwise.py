"""What the Ising and Potts models share: one coupling a bond, and a field."""

from typing import Any

import numpy as np

from jaxmc.models.base import Model
from jaxmc.models.factors import FactorBlock
from jaxmc.models.graph import Graph
from jaxmc.models.lattice import Lattice
from jaxmc.support import checks
from jaxmc.support.pytree import array_module, static


class Pairwise(Model):
    structure: Lattice | Graph = static()
    coupling: Any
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

    def _blocks(self, site_tables: Any, bond_table: np.ndarray) -> tuple[FactorBlock, ...]:
        xp = array_module(self.coupling, site_tables)
        edges = self.structure.edge_list()
        # A uniform coupling stays one table, seen once for each bond.
        couplings = self.edge_couplings() if np.ndim(self.coupling) else self.coupling
        bond_tables = xp.reshape(xp.asarray(couplings), (-1, 1, 1)) * bond_table[None]
        site_tables = xp.broadcast_to(site_tables, (*self.shape, self.max_states))
        return (
            FactorBlock(
                np.arange(self.size, dtype=np.int32)[:, None], site_tables.reshape(self.size, -1)
            ),
            FactorBlock(edges, xp.broadcast_to(bond_tables, (len(edges), *bond_table.shape))),
        )


def checked_coupling(name: str, coupling: Any, structure: Lattice | Graph) -> Any:
    array = checks.real_array(name, coupling)
    checks.shape_among(name, array, {(): "uniform", structure.bond_shape: "one for each bond"})
    return array
