"""Each method from the start to the verdict. Only the descent is compiled for each optimiser."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from jaxmc.kernels.random_bits import seed_of
from jaxmc.learning import curvature, moments
from jaxmc.learning.chains import Chains, Spins
from jaxmc.learning.descent import Descent, approximate, falling_adam, minimise
from jaxmc.learning.likelihood import Likelihood, Memory
from jaxmc.learning.parameters import Parameters, Vector
from jaxmc.learning.pseudo_likelihood import PseudoLikelihood
from jaxmc.support.pytree import is_traced

# In counts over all the data. It is far below any noise, and below what `curvature` calls flat.
_NEGLIGIBLE_GRADIENT = 1e-3


class Settings(NamedTuple):
    """What is compiled in. A `batch_size` of None stands for all the examples."""

    optimizer: optax.GradientTransformation | None = None
    steps: int = 1000
    batch_size: int | None = None


class Task(NamedTuple):
    key: Array
    parameters: Parameters
    spins: Spins
    l2: Any
    tolerance: float


class Outcome(NamedTuple):
    descent: Descent
    problems: Int[Array, ""]


def by_pseudo_likelihood(task: Task, settings: Settings) -> tuple[Outcome, Vector]:
    """Also gives a direction that may separate the data, or zeros."""
    objective = PseudoLikelihood.of(task.parameters, task.spins, task.l2)
    if settings.batch_size is None:
        negligible = min(_NEGLIGIBLE_GRADIENT, task.tolerance / 100) / objective.count
        descent = _descend_exactly(objective, negligible, settings)
    else:
        descent = _descend_in_batches(task.key, objective, settings)
    problems, runaway = curvature.diagnose(objective, descent.vector, task.tolerance)
    return Outcome(descent, problems), runaway


def by_likelihood(task: Task, settings: Settings, chains: Chains) -> Outcome:
    if is_traced(task.l2) or task.l2 == 0:
        # Data that is separable for the likelihood is so here too, where that is easy to find.
        _, runaway = by_pseudo_likelihood(task, Settings())
    else:
        runaway = jnp.zeros(task.parameters.count)
    objective = Likelihood.of(task.parameters, chains, task.spins, task.l2)
    descent, memory = _descend_by_chains(seed_of(task.key), objective, settings)
    problems = moments.diagnose(
        objective, descent.vector, memory, runaway, task.tolerance, settings.steps
    )
    return Outcome(descent, problems)


@functools.partial(jax.jit, static_argnames="settings")
def _descend_exactly(objective: PseudoLikelihood, negligible: Array, settings: Settings) -> Descent:
    start, optimizer = objective.parameters.initial(), settings.optimizer or optax.lbfgs()
    return minimise(objective.loss, start, optimizer, settings.steps, negligible)


@functools.partial(jax.jit, static_argnames="settings")
def _descend_in_batches(key: Array, objective: PseudoLikelihood, settings: Settings) -> Descent:
    """Batches go round one cycle. Every example then counts alike, and their noise cancels."""
    (optimizer, steps, size), order = settings, jax.random.permutation(key, objective.count)
    assert size is not None

    def estimate(vector: Vector, first: Array) -> Any:
        rows = order[(first + jnp.arange(size)) % len(order)]
        examples = jax.tree.map(lambda array: array[rows], objective.examples)
        batch = dataclasses.replace(objective, examples=examples)
        return *jax.value_and_grad(batch.loss)(vector), (first + size) % len(order)

    start = objective.parameters.initial()
    return approximate(estimate, start, jnp.int32(0), optimizer or falling_adam(steps), steps)[0]


@functools.partial(jax.jit, static_argnames="settings")
def _descend_by_chains(
    seed: Array, objective: Likelihood, settings: Settings
) -> tuple[Descent, Memory]:
    start, memory = objective.parameters.initial(), objective.begin(seed)
    optimizer = settings.optimizer or falling_adam(settings.steps)
    return approximate(objective.estimate, start, memory, optimizer, settings.steps)
