"""The Ising model on a lattice or a graph."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmc.models.evidence import EvidenceLike
from jaxmc.models.graph import checked_graph
from jaxmc.models.named_lattices import coupled_lattice
from jaxmc.models.pairwise import Pairwise, checked_coupling
from jaxmc.support import checks
from jaxmc.support.pytree import array_module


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
    lattice: str = "square",
    next_nearest: ArrayLike | None = None,
    evidence: EvidenceLike = None,
) -> Ising:
    """The Ising model E = -sum J s s - sum h s on a lattice.

    Args:
        shape: the sides, in unit cells. A square lattice may have any number of them.
        coupling: one J, or an array of shape (dimensions, *shape) whose entry `[axis, *site]`
            joins that site to the next along that axis. Entries past an open edge are unused.
            A triangular or honeycomb lattice has a third kind of bond, so (3, *shape).
        field: one h, or one for each site.
        periodic: whether the lattice wraps, for all axes or for each.
        lattice: "square", "triangular" or "honeycomb". A honeycomb has two sites in each cell, so
            its configurations have the shape (*shape, 2).
        next_nearest: the coupling between second neighbours: one J2, or an array of shape
            (kinds, *shape). docs/models.md lists the kinds of bond.
        evidence: spins held fixed, as `{site: -1 or +1}`.

    >>> float(ising((4, 4)).energy(jnp.ones((4, 4), int)))
    -32.0
    >>> float(ising((4, 4), lattice="triangular", next_nearest=-0.5).energy(jnp.ones((4, 4), int)))
    -24.0
    """
    structure, coupling = coupled_lattice(lattice, shape, periodic, coupling, next_nearest)
    field = checks.real_array("field", field)
    checks.shape_among("field", field, {(): "uniform", structure.shape: "one for each site"})
    return Ising(None, structure, coupling, field).with_evidence(evidence)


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
    field = checks.real_array("fields", fields)
    graph = checked_graph(edges, len(field) if size is None and field.ndim == 1 else size)
    checks.shape_among("fields", field, {(): "uniform", graph.shape: "one for each spin"})
    coupling = checked_coupling("couplings", couplings, graph.bond_shape)
    return Ising(None, graph, coupling, field).with_evidence(evidence)
