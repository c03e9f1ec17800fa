"""Arbitrary graphs, with the same interface as a lattice."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.support.pytree import StaticArray


@dataclasses.dataclass(frozen=True)
class Graph:
    """Vertices `0..size-1` and undirected edges. A repeated edge counts each time."""

    size: int
    edges: StaticArray

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def bond_shape(self) -> tuple[int, ...]:
        return (self.bond_count,)

    @property
    def bond_count(self) -> int:
        return len(self.edges.array)

    def edge_list(self) -> np.ndarray:
        return self.edges.array

    def per_edge(self, per_bond: Any) -> Any:
        return per_bond

    def bond_sum(
        self, coupling: Any, pair: Callable[[Array, Array], Array], spins: Array
    ) -> Float[Array, ""]:
        """The sum over edges of coupling times `pair(one end, other end)`."""
        coupling = jnp.asarray(coupling)
        first, second = self.edges.array.T
        return jnp.sum(coupling * pair(spins[first], spins[second]).astype(coupling.dtype))

    def describe(self) -> str:
        return f"graph of {self.size} vertices and {self.bond_count} edges"
