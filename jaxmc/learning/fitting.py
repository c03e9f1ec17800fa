"""Each method from the start to the verdict. Only the descent is compiled for each optimiser.

Learn a model's parameters from data.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Int

from jaxmc.kernels.random_bits import seed_of
from jaxmc.learning.descent import Descent, approximate, falling_adam, minimise, works_with
from jaxmc.learning.examples import checked_examples
from jaxmc.learning.likelihood import Chains, Likelihood, Memory, Spins, check_moments
from jaxmc.learning.parameters import Learn, Parameters, Vector, learnable, with_entries
from jaxmc.learning.pseudo_likelihood import PseudoLikelihood, check_curvature
from jaxmc.learning.result import FATAL, Fit, Problem
from jaxmc.models import Model
from jaxmc.sampling.irreducibility import may_be_reducible
from jaxmc.sampling.tempering import KernelLike, checked_kernel
from jaxmc.support import checks
from jaxmc.support.errors import warn
from jaxmc.support.pytree import array_module, is_traced
from jaxmc.symmetry.find import Symmetry

# In counts over all the data. It is far below any noise, and below what `curvature` calls flat.
_NEGLIGIBLE_GRADIENT = 1e-3
METHODS = ("pseudo-likelihood", "likelihood")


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
    problems, runaway = check_curvature(objective, descent.vector, task.tolerance)
    return Outcome(descent, problems), runaway


def by_likelihood(task: Task, settings: Settings, chains: Chains) -> Outcome:
    if is_traced(task.l2) or task.l2 == 0:
        # Data that is separable for the likelihood is so here too, where that is easy to find.
        _, runaway = by_pseudo_likelihood(task, Settings())
    else:
        runaway = jnp.zeros(task.parameters.count)
    objective = Likelihood.of(task.parameters, chains, task.spins, task.l2)
    descent, memory = _descend_by_chains(seed_of(task.key), objective, settings)
    problems = check_moments(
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


def fit(
    key: Array,
    model: Model,
    data: ArrayLike,
    *,
    method: str = "pseudo-likelihood",
    learn: Learn = None,
    symmetry: Symmetry = "none",
    l2: ArrayLike = 0.0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    batch_size: int | None = None,
    tolerance: float = 0.1,
    chains: int = 128,
    sweeps: int = 1,
    kernel: KernelLike = "gibbs",
) -> Fit:
    """Learn couplings and fields, factor tables or formula weights, for data drawn at beta = 1.

    Args:
        key: a typed or legacy JAX key.
        model: gives the structure and the starting values. One number stays one number, arrays are
            learnt entry by entry, and -inf stays forbidden. Learning is conditional on evidence.
        data: complete configurations, of shape (examples, *model.shape).
        method: "pseudo-likelihood", which needs no sampling; or "likelihood", by persistent chains.
        learn: some of "coupling", "field", "log_tables" and "weights", or a mapping from those to
            Boolean masks; by default all. The rest keep their values.
        symmetry: as for `marginals`. Entries are tied if a symmetry of the structure, the starting
            values and the evidence sends one to the other.
        l2: the precision of a Gaussian prior about 0 on each parameter. It may be traced.
        optimizer: any optax optimiser. By default L-BFGS where gradients are exact, and otherwise
            Adam with a falling rate. With noisy gradients, the later half of the steps is averaged.
        steps: how many updates to make at most.
        batch_size: for "pseudo-likelihood", how many examples a step reads; by default all.
        tolerance: how near counts as converged, in standard errors: of the parameters for
            "pseudo-likelihood", and of the data's moments, on top of the chains' noise, otherwise.
        chains: for "likelihood", how many persistent chains; rounded up to a multiple of 32.
        sweeps: for "likelihood", how many sweeps they take at each step.
        kernel: for "likelihood", as in `sample` but without tempering.

    Raises:
        ValueError: if the model rules out the data, or the optimiser overflows. Under `jit` or
            `vmap` the result is then the starting model, and is not `converged`.

    >>> import jax, jaxmc
    >>> data = [[1, 1]] * 3 + [[1, -1]]
    >>> result = fit(jax.random.key(0), jaxmc.ising_graph([[0, 1]], 0.0), data, learn="coupling")
    >>> bool(result.converged), round(float(np.tanh(result.model.coupling)), 2)
    (True, 0.5)
    """
    key, model = checks.key(key), learnable(model)
    is_sampled = checks.choice("method", method, METHODS) == "likelihood"
    chains, sweeps = checks.integer("chains", chains), checks.integer("sweeps", sweeps)
    tolerance, kernel = checks.positive("tolerance", tolerance), checked_kernel(kernel)
    l2, (spins, valid) = _checked_l2(l2), checked_examples(model, data)
    settings = _settings(optimizer, steps, batch_size, len(spins), is_sampled)
    parameters = Parameters.of(model, learn, symmetry)
    task = Task(key, parameters, spins, l2, tolerance)
    if is_sampled:
        sampler = Chains.of(parameters.start, kernel, chains, sweeps)
        outcome = by_likelihood(task, settings, sampler)
    else:
        outcome, _ = by_pseudo_likelihood(task, settings)

    # The pseudo-likelihood, like a Gibbs chain, sees only what a change of one variable reaches.
    reducible = not (is_sampled and sampler.kernel.crosses_zeros) and may_be_reducible(model)
    valid &= (l2 >= 0) & (l2 < np.inf)
    result = _result(model, parameters, outcome, valid, reducible, method)
    if not is_traced(result) and result.problems:
        if result.problems & FATAL.value:
            raise ValueError(f"the fit failed: {'. '.join(result.notes)}")
        warn(f"the fit did not converge: {'. '.join(result.notes)}")
    return result


def _result(
    model: Model, parameters: Parameters, outcome: Outcome, valid: Any, reducible: Any, method: str
) -> Fit:
    """Concrete results go to the host, where the entries that were kept keep their float64."""
    (vector, trace, steps, finite), problems = outcome
    xp = array_module(outcome, valid)
    problems = xp.asarray(problems) | reducible * Problem.REDUCIBLE.value
    problems = xp.where(finite, problems, Problem.NOT_FINITE.value)
    problems = xp.where(valid, problems, Problem.BAD_INPUT.value)
    start = parameters.starting_entries(xp)
    entries = xp.where(problems & FATAL.value, start, parameters.entries(vector, xp))
    return Fit(with_entries(model, entries), trace, steps, problems, method, parameters.count)


def _checked_l2(l2: ArrayLike) -> Any:
    number = checks.real_array("l2", l2)
    checks.shape_among("l2", number, {(): "one number"})
    if not is_traced(number) and number < 0:
        raise ValueError(f"l2 must not be negative, got {number}")
    return number


def _settings(
    optimizer: Any, steps: int, batch: int | None, examples: int, is_sampled: bool
) -> Settings:
    if batch is not None and is_sampled:
        raise ValueError('batch_size is for "pseudo-likelihood"; "likelihood" reads the data once')
    if batch is not None and (batch := checks.integer("batch_size", batch)) >= examples:
        batch = None
    if optimizer is not None:
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer must be an optax one such as optax.adam(0.01), got {optimizer!r}"
            )
        if is_sampled and not works_with(optimizer):
            raise ValueError(
                'optimizer must need only gradients for method="likelihood", whose loss is '
                "unknown; try optax.adam"
            )
        if batch and not works_with(optimizer, value=1.0):
            raise ValueError("optimizer must not search along lines when batch_size is set")
    return Settings(optimizer, checks.integer("steps", steps), batch)
