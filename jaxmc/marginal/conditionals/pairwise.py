"""Conditionals of Ising and Potts models."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.marginal.conditionals.base import Conditionals
from jaxmc.models import Graph, Lattice
from jaxmc.models.pairwise import Pairwise


class PairwiseConditionals(Conditionals):
    model: Pairwise

    def log_weights(self, states: Int[Array, " variables"]) -> Float[Array, "variables states"]:
        model, structure = self.model, self.model.structure
        holds = jax.nn.one_hot(states, model.max_states).reshape(*model.shape, -1)
        if isinstance(structure, Lattice):
            agreeing = _by_shifts(structure, jnp.asarray(model.coupling), holds)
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


def _by_edges(graph: Graph, couplings: Array, holds: Array) -> Float[Array, "variables states"]:
    # XLA would otherwise spend long folding whatever is computed from these constants.
    first, second = jax.lax.optimization_barrier(jnp.asarray(graph.edge_list().T))
    total = jnp.zeros_like(holds).at[first].add(couplings[:, None] * holds[second])
    return total.at[second].add(couplings[:, None] * holds[first])
