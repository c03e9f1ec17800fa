"""Besag's pseudo-likelihood: the product of each variable's probability given all the others."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.learning.examples import each_example
from jaxmc.learning.parameters import Parameters, Vector
from jaxmc.models import Model
from jaxmc.models.conditionals import LocalConditionals
from jaxmc.support.pytree import PyTree

LogOdds = Float[Array, "states variables"]


class PseudoLikelihood(PyTree):
    parameters: Parameters
    conditionals: LocalConditionals
    examples: tuple[Int[Array, "examples variables"], Any]
    """Each example's states and statistics."""
    penalty: Float[Array, ""]
    """Each example's share of `l2`."""

    @classmethod
    def of(cls, parameters: Parameters, spins: Array, l2: Array) -> Self:
        conditionals = parameters.start._conditionals()
        examples = _prepared(parameters.start, conditionals, spins)
        return cls(parameters, conditionals, examples, l2 / len(spins))

    @property
    def count(self) -> int:
        return len(self.examples[0])

    def loss(self, vector: Vector) -> Float[Array, ""]:
        """Minus the mean log pseudo-likelihood of an example, plus the penalty."""
        losses = self.each(lambda log_odds: jax.nn.logsumexp(log_odds, axis=0).sum(), vector)
        return losses.mean() + self.penalty * jnp.sum(vector**2) / 2

    def each(self, function: Callable[..., Any], vector: Vector, *others: Any) -> Any:
        """For each example, `function` of its log odds and of its row in each of the `others`."""
        model = self.parameters.model(vector)

        def of_one(example: Any) -> Any:
            return function(self.log_odds(model, *example[0]), *example[1:])

        return each_example(of_one, (self.examples, *others), model)

    def log_odds(self, model: Model, states: Array, statistics: Array) -> LogOdds:
        """Of each state against the example's own; -inf where the variable cannot move there.

        The own state's 0 is a constant, so the gradient keeps its digits however sure the model is.
        """
        choices = model.cardinalities.copy()
        choices[model.observed] = 0
        candidates = jnp.arange(model.max_states)[:, None]
        is_own = candidates == states[None]
        logits = self.conditionals.with_parameters(model).logits(statistics)
        allowed = ~jnp.isneginf(logits)
        own = jnp.where(is_own & allowed, logits, 0).sum(axis=0, keepdims=True)
        possible = allowed & (candidates < choices[None])
        return jnp.where(is_own, 0, jnp.where(possible, logits - own, -jnp.inf))


@jax.jit
def _prepared(model: Model, conditionals: LocalConditionals, spins: Array) -> tuple[Array, Any]:
    states = model.states_of(spins.reshape(len(spins), model.size))
    return states, each_example(conditionals.statistics, states, model)
