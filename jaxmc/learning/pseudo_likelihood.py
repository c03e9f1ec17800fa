"""Besag's pseudo-likelihood: the product of each variable's probability given all the others."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.learning.clause_scores import ClauseScores
from jaxmc.learning.examples import each_example
from jaxmc.learning.parameters import Parameters, Vector
from jaxmc.learning.scores import PairwiseScores, Scores
from jaxmc.models import MarkovLogic, Model
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.pytree import PyTree

LogOdds = Float[Array, "states variables"]


class PseudoLikelihood(PyTree):
    parameters: Parameters
    scores: Scores
    examples: tuple[Int[Array, "examples variables"], Any]
    """Each example's states and features."""
    penalty: Float[Array, ""]
    """Each example's share of `l2`."""

    @classmethod
    def of(cls, parameters: Parameters, spins: Array, l2: Array) -> Self:
        scores = _scores_for(parameters.start)
        return cls(parameters, scores, _prepared(parameters.start, scores, spins), l2 / len(spins))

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

    def log_odds(self, model: Model, states: Array, features: Any) -> LogOdds:
        """Of each state against the example's own; -inf where the variable cannot move there.

        The own state's 0 is a constant, so the gradient keeps its digits however sure the model is.
        """
        choices = model.cardinalities.copy()
        choices[model.observed] = 0
        candidates = jnp.arange(model.max_states)[:, None]
        is_own, scores = candidates == states[None], self.scores.scores(model, features)
        allowed = ~jnp.isneginf(scores)
        own = jnp.where(is_own & allowed, scores, 0).sum(axis=0, keepdims=True)
        possible = allowed & (candidates < choices[None])
        return jnp.where(is_own, 0, jnp.where(possible, scores - own, -jnp.inf))


def _scores_for(model: Model) -> Scores:
    if isinstance(model, MarkovLogic):
        return ClauseScores.of(model)
    return PairwiseScores() if isinstance(model, Pairwise) else Scores()


@jax.jit
def _prepared(model: Model, scores: Scores, spins: Array) -> tuple[Array, Any]:
    states = model.states_of(spins.reshape(len(spins), model.size))
    return states, each_example(scores.features, states, model)
