"""Conditionals of Ising and Potts models."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.marginal.conditionals.base import Conditionals
from jaxmc.models import Graph, Lattice, UnitCellLattice
from jaxmc.models.pairwise import Pairwise


class PairwiseConditionals(Conditionals):
    model: Pairwise

    def log_weights(self, states: Int[Array, " variables"]) -> Float[Array, "variables states"]:
        model, structure = self.model, self.model.structure
        holds = jax.nn.one_hot(states, model.max_states).reshape(*model.shape, -1)
        if isinstance(structure, Lattice):
            agreeing = _by_shifts(structure, jnp.asarray(model.coupling), holds)
        elif isinstance(structure, UnitCellLattice):
            agreeing = _by_cells(structure, jnp.asarray(model.coupling), holds)
        else:
            agreeing = _by_edges(structure, jnp.asarray(model.edge_couplings()), holds)
        fields = jnp.broadcast_to(model.site_tables(), holds.shape)
        return (fields + (1 - model.unlike_bond) * agreeing).reshape(model.size, -1)


def _by_shifts(lattice: Lattice, coupling: Array, holds: Array) -> Float[Array, "*shape states"]:
    """The summed couplings to the neighbours that are in each state."""
    coupling, total = jnp.broadcast_to(coupling, lattice.bond_shape), jnp.zeros_like(holds)
    for axis in lattice.bonded_axes:
        forward = jnp.where(lattice.has_bond(axis), coupling[axis], 0)[..., None]
        total += forward * jnp.roll(holds, -1, axis) + jnp.roll(forward * holds, 1, axis)
    return total


def _by_cells(
    lattice: UnitCellLattice, coupling: Array, holds: Array
) -> Float[Array, "*shape states"]:
    coupling, axes = jnp.broadcast_to(coupling, lattice.bond_shape), range(len(lattice.cells))
    sites = jnp.unstack(holds.reshape(*lattice.cells, lattice.sites_per_cell, -1), axis=-2)
    totals = [jnp.zeros_like(site) for site in sites]
    for bond, weights in zip(lattice.bonds, coupling, strict=True):
        forward = jnp.where(lattice.has_bond(bond, jnp), weights, 0)[..., None]
        totals[bond.start] += forward * jnp.roll(sites[bond.end], bond.reversed().offset, axes)
        totals[bond.end] += jnp.roll(forward * sites[bond.start], bond.offset, axes)
    return jnp.stack(totals, axis=-2).reshape(holds.shape)


def _by_edges(graph: Graph, couplings: Array, holds: Array) -> Float[Array, "variables states"]:
    # XLA would otherwise spend long folding whatever is computed from these constants.
    first, second = jax.lax.optimization_barrier(jnp.asarray(graph.edge_list().T))
    total = jnp.zeros_like(holds).at[first].add(couplings[:, None] * holds[second])
    return total.at[second].add(couplings[:, None] * holds[first])
