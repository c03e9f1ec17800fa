"""Each method as one compiled program, from the start to the verdict."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from jaxmc.learning import curvature, moments
from jaxmc.learning.chains import Chains, Spins
from jaxmc.learning.descent import Descent, approximate, falling_adam, minimise
from jaxmc.learning.likelihood import Likelihood
from jaxmc.learning.parameters import Parameters, Vector
from jaxmc.learning.pseudo_likelihood import PseudoLikelihood
from jaxmc.learning.scores import Scores

# In counts over all the data. It is far below any noise, and below what `curvature` calls flat.
_NEGLIGIBLE_GRADIENT = 1e-3


class Settings(NamedTuple):
    """What is compiled in. A `batch_size` of None stands for all the examples."""

    optimizer: optax.GradientTransformation | None = None
    steps: int = 1000
    batch_size: int | None = None


class Outcome(NamedTuple):
    descent: Descent
    problems: Int[Array, ""]


@functools.partial(jax.jit, static_argnames="settings")
def by_pseudo_likelihood(
    key: Array,
    parameters: Parameters,
    spins: Spins,
    l2: Array,
    tolerance: float,
    scores: Scores,
    settings: Settings,
) -> tuple[Outcome, Vector]:
    """Also gives a direction that may separate the data, or zeros."""
    (order_key, judge_key), (optimizer, steps, batch_size) = jax.random.split(key), settings
    objective, start = PseudoLikelihood.of(parameters, scores, spins, l2), parameters.initial()
    if batch_size is None:
        negligible = jnp.minimum(_NEGLIGIBLE_GRADIENT, tolerance / 100) / len(spins)
        descent = minimise(objective.loss, start, optimizer or optax.lbfgs(), steps, negligible)
    else:
        # Batches go round one cycle. Every example then counts alike, and their noise cancels.
        order = jax.random.permutation(order_key, len(spins))

        def estimate(vector: Vector, first: Array, _: Array) -> Any:
            rows = order[(first + jnp.arange(batch_size)) % len(order)]
            examples = jax.tree.map(lambda array: array[rows], objective.examples)
            batch = dataclasses.replace(objective, examples=examples)
            return *jax.value_and_grad(batch.loss)(vector), (first + batch_size) % len(order)

        descent, _ = approximate(
            estimate, start, jnp.int32(0), optimizer or falling_adam(steps), steps
        )
    problems, runaway = curvature.diagnose(judge_key, objective, descent.vector, tolerance)
    return Outcome(descent, problems), runaway


@functools.partial(jax.jit, static_argnames="settings")
def by_likelihood(
    key: Array,
    parameters: Parameters,
    spins: Spins,
    l2: Array,
    tolerance: float,
    chains: Chains,
    runaway: Vector,
    settings: Settings,
) -> Outcome:
    (start_key, descent_key, check_key), (optimizer, steps, _) = jax.random.split(key, 3), settings
    objective = Likelihood.of(parameters, chains, spins, l2)
    descent, memory = approximate(
        functools.partial(objective.estimate, descent_key),
        parameters.initial(),
        objective.begin(start_key),
        optimizer or falling_adam(steps),
        steps,
    )
    vector = descent.vector
    problems = moments.diagnose(check_key, objective, vector, memory, runaway, steps, tolerance)
    return Outcome(descent, problems)
