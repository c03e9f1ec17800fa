"""The Ising model on a lattice or a graph."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmc.models.evidence import EvidenceLike
from jaxmc.models.graph import Graph
from jaxmc.models.lattice import hypercubic
from jaxmc.models.pairwise import Pairwise, checked_coupling
from jaxmc.support import checks
from jaxmc.support.pytree import StaticArray, array_module


class Ising(Pairwise):
    """E = -sum J s s - sum h s over spins of -1 (state 0) and +1 (state 1)."""

    unlike_bond = -1.0

    @property
    def max_states(self) -> int:
        return 2

    def values_of(self, states: Any) -> Any:
        return 2 * states - 1

    def states_of(self, values: Any) -> Any:
        return (values + 1) // 2

    def order_parameter(self, counts: Int[Array, "2 ..."]) -> Float[Array, "..."]:
        """The mean spin, with its sign."""
        return (counts[1] - counts[0]) / self.size

    def site_tables(self) -> Any:
        xp = array_module(self.field)
        return xp.stack([-xp.asarray(self.field), xp.asarray(self.field)], axis=-1)

    def describe(self) -> str:
        return f"Ising model on a {self.structure.describe()}"

    def _energy(self, spins: Int[Array, "*shape"]) -> Float[Array, ""]:
        field = jnp.asarray(self.field)
        bonds = self.structure.bond_sum(self.coupling, jnp.multiply, spins)
        return -bonds - jnp.sum(field * spins.astype(field.dtype))


def ising(
    shape: int | Sequence[int],
    coupling: ArrayLike = 1.0,
    field: ArrayLike = 0.0,
    periodic: bool | Sequence[bool] = True,
    *,
    evidence: EvidenceLike = None,
) -> Ising:
    """The Ising model E = -sum J s s - sum h s on a hypercubic lattice.

    Args:
        shape: the sides, in any number of dimensions.
        coupling: one J, or an array of shape (dimensions, *shape) whose entry `[axis, *site]`
            joins that site to the next along that axis. Entries past an open edge are unused.
        field: one h, or an array of `shape`.
        periodic: whether the lattice wraps, for all axes or for each.
        evidence: spins held fixed, as `{site: -1 or +1}`.

    >>> float(ising((4, 4)).energy(jnp.ones((4, 4), int)))
    -32.0
    """
    lattice = hypercubic(shape, periodic)
    field = checks.real_array("field", field)
    checks.shape_among("field", field, {(): "uniform", lattice.shape: "one for each site"})
    coupling = checked_coupling("coupling", coupling, lattice)
    return Ising(None, lattice, coupling, field).with_evidence(evidence)


def ising_graph(
    edges: ArrayLike,
    couplings: ArrayLike = 1.0,
    fields: ArrayLike = 0.0,
    *,
    size: int | None = None,
    evidence: EvidenceLike = None,
) -> Ising:
    """The Ising model E = -sum J s s - sum h s on any graph.

    Args:
        edges: integers of shape (edges, 2). A repeated edge counts each time.
        couplings: one J, or one for each edge.
        fields: one h, or one for each spin.
        size: the number of spins; by default the length of `fields`, or the largest index plus 1.
        evidence: spins held fixed, as `{index: -1 or +1}`.

    >>> float(ising_graph([[0, 1]], [2.0], [0.5, 0.0]).energy([1, -1]))
    1.5
    """
    pairs = checks.integer_array("edges", edges)
    if pairs.shape == (0,):
        pairs = pairs.reshape(0, 2)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"edges must have shape (edges, 2), got {pairs.shape}")
    field = checks.real_array("fields", fields)
    if size is None:
        size = len(field) if field.ndim == 1 else int(pairs.max(initial=-1)) + 1
    size = checks.integer("size (the number of spins)", size)
    checks.shape_among("fields", field, {(): "uniform", (size,): "one for each spin"})
    checks.index_array(f"edges (between {size} spins, going by fields or size)", pairs, size)
    loops = pairs[pairs[:, 0] == pairs[:, 1]]
    if len(loops):
        raise ValueError(
            f"edges must join two different spins, got {loops[0].tolist()}; use fields for one spin"
        )
    graph = Graph(size, StaticArray(pairs))
    coupling = checked_coupling("couplings", couplings, graph)
    return Ising(None, graph, coupling, field).with_evidence(evidence)
