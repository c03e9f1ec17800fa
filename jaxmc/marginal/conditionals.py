"""The conditional distributions that Rao-Blackwellised marginals average."""

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc.models import Model
from jaxmc.models.conditionals import LocalConditionals
from jaxmc.models.factors import temper
from jaxmc.montecarlo.cutset import Block, CutsetGibbs, flat_entries
from jaxmc.support.pytree import AnyArray, PyTree, with_fresh_views


class Conditionals(PyTree):
    """The distribution of each variable given all the others."""

    local: LocalConditionals

    def probabilities(
        self,
        states: Int[Array, " variables"],
        beta: Float[Array, ""],
        possible: Bool[AnyArray, "variables states"],
    ) -> Float[Array, "variables states"]:
        """Compute softmax(beta logits). A variable with no allowed state keeps its own."""
        logits = self.local.logits(self.local.statistics(states))
        chex.assert_shape(possible, logits.shape[::-1])
        allowed = possible.T & (logits > -jnp.inf)
        tempered = jnp.where(allowed, beta * jnp.where(allowed, logits, 0), -jnp.inf)
        own = states[None] == jnp.arange(len(logits))[:, None]
        return jnp.where(allowed.any(axis=0, keepdims=True), jax.nn.softmax(tempered, 0), own).T


class CutsetConditionals(Conditionals):
    """Each variable's exact distribution given a cutset, and Gibbs conditionals for the cutset."""

    rest: Block
    entries: Float[Array, " all"]

    def probabilities(
        self,
        states: Int[Array, " variables"],
        beta: Float[Array, ""],
        possible: Bool[AnyArray, "variables states"],
    ) -> Float[Array, "variables states"]:
        exact = self.rest.probabilities(temper(self.rest.slices(self.entries, states), beta))
        exact = jnp.pad(exact, ((0, 0), (0, possible.shape[1] - exact.shape[1])))
        return super().probabilities(states, beta, possible).at[self.rest.variables].set(exact)


def conditionals_of(model: Model, kernel: object = None) -> Conditionals:
    """Build the model's conditionals. They are given only the cutset, if the kernel has one."""
    model = with_fresh_views(model)
    if isinstance(kernel, CutsetGibbs) and kernel.rest is not None:
        return CutsetConditionals(model._conditionals(), kernel.rest, flat_entries(model))
    return Conditionals(model._conditionals())
