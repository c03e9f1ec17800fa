"""Conditional averaging: each variable's Gibbs conditional in place of its indicator."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.marginal.conditionals import Conditionals
from jaxmc.marginal.frequencies import MeanTotals, first_counted, flat_states
from jaxmc.models import Model
from jaxmc.sampling.observers import Snapshot
from jaxmc.symmetry import Orbits
from jaxmc.symmetry.orbits import per_orbit_mean

# Smaller differences would underflow when squared, and with no variance they look like drift.
_RESOLUTION = 2.0**-40


class ConditionalFrequencies(MeanTotals):
    """The mean conditional over each orbit (Gelfand and Smith's Rao-Blackwell estimator)."""

    model: Model
    conditionals: Conditionals
    possible: Bool[Any, "variables max_states"]
    orbits: Orbits

    def totals(self, snapshot: Snapshot) -> Float[Array, "orbits counted"]:
        states = flat_states(self.model, snapshot)
        probabilities = self.conditionals.probabilities(states, snapshot.beta, self.possible)
        means = per_orbit_mean(probabilities[:, first_counted(self.model) :], self.orbits)
        return jnp.round(means / _RESOLUTION) * _RESOLUTION
