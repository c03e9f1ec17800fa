"""The Potts model on a lattice."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmc.models.evidence import EvidenceLike
from jaxmc.models.lattice import hypercubic
from jaxmc.models.pairwise import Pairwise, checked_coupling
from jaxmc.support import checks
from jaxmc.support.pytree import array_module, static


class Potts(Pairwise):
    """E = -sum J [x_i == x_j] - sum h_i(x_i). `field` is (states,) or (*shape, states)."""

    unlike_bond = 0.0

    states: int = static()

    @property
    def max_states(self) -> int:
        return self.states

    def order_parameter(self, counts: Int[Array, "states ..."]) -> Float[Array, "..."]:
        """(q f - 1) / (q - 1) for the share f of the commonest state; it is |m| when q = 2."""
        return (self.states * (counts.max(axis=0) / self.size) - 1) / (self.states - 1)

    def site_tables(self) -> Any:
        return array_module(self.field).asarray(self.field)

    def describe(self) -> str:
        return f"{self.states}-state Potts model on a {self.structure.describe()}"

    def _energy(self, spins: Int[Array, "*shape"]) -> Float[Array, ""]:
        def field_sum(state: Array, field: Array) -> Array:
            return jnp.sum(jnp.where(spins == state, field, 0))

        states = jnp.arange(self.states).astype(spins.dtype)
        fields = jax.vmap(field_sum, (0, -1))(states, jnp.asarray(self.field))
        return -self.structure.bond_sum(self.coupling, jnp.equal, spins) - fields.sum()


def potts(
    shape: int | Sequence[int],
    states: int = 3,
    coupling: ArrayLike = 1.0,
    field: ArrayLike = 0.0,
    periodic: bool | Sequence[bool] = True,
    *,
    evidence: EvidenceLike = None,
) -> Potts:
    """The Potts model E = -sum J [x_i == x_j] - sum h_i(x_i) on a hypercubic lattice.

    Args:
        shape: the sides, in any number of dimensions.
        states: the number of states of each site.
        coupling: one J, or an array of shape (dimensions, *shape), as for `ising`.
        field: an array of shape (states,) or (*shape, states) with a field for each state; or
            one number, or an array of `shape`, for a field on state 0 alone.
        periodic: whether the lattice wraps, for all axes or for each.
        evidence: sites held fixed, as `{site: state}`.

    >>> float(potts((2, 2), states=3, periodic=False).energy([[0, 0], [0, 2]]))
    -2.0
    """
    lattice = hypercubic(shape, periodic)
    states = checks.integer("states", states, minimum=2)
    fields = checks.real_array("field", field)
    meanings = {
        (): "uniform, on state 0",
        lattice.shape: "one for each site, on state 0",
        (states,): "one for each state",
        (*lattice.shape, states): "one for each site and state",
    }
    checks.shape_among("field", fields, meanings)
    if fields.shape == lattice.shape == (states,):
        raise ValueError(
            f"field of shape {fields.shape} could mean sites or states; "
            f"give it the shape {(states, states)}, one for each site and state"
        )
    if fields.shape in ((), lattice.shape):
        fields = array_module(fields).where(
            (np.arange(states) == 0).reshape(*(1,) * fields.ndim, states), fields[..., None], 0.0
        )
    coupling = checked_coupling("coupling", coupling, lattice)
    return Potts(None, lattice, coupling, fields, states).with_evidence(evidence)
