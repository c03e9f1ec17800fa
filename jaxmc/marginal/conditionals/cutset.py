"""Each variable's exact distribution given a cutset, and Gibbs conditionals for the cutset."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc.marginal.conditionals.base import Conditionals
from jaxmc.models.base import temper
from jaxmc.montecarlo.cutset import Block


class CutsetConditionals(Conditionals):
    single_site: Conditionals
    rest: Block
    entries: Float[Array, " all"]

    def log_weights(self, states: Int[Array, " variables"]) -> Float[Array, "variables states"]:
        return self.single_site.log_weights(states)

    def probabilities(
        self,
        states: Int[Array, " variables"],
        beta: Float[Array, ""],
        possible: Bool[Any, "variables states"],
    ) -> Float[Array, "variables states"]:
        exact = self.rest.probabilities(temper(self.rest.slices(self.entries, states), beta))
        exact = jnp.pad(exact, ((0, 0), (0, possible.shape[1] - exact.shape[1])))
        return super().probabilities(states, beta, possible).at[self.rest.variables].set(exact)
