"""Learn a model's parameters from data."""

from typing import Any

import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jaxmc.learning.chains import Chains
from jaxmc.learning.descent import works_with
from jaxmc.learning.entries import Learn, learnable, with_entries
from jaxmc.learning.examples import checked_examples
from jaxmc.learning.methods import Outcome, Settings, Task, by_likelihood, by_pseudo_likelihood
from jaxmc.learning.parameters import Parameters
from jaxmc.learning.problems import FATAL, Problem
from jaxmc.learning.result import Fit
from jaxmc.models import Model
from jaxmc.sampling.irreducibility import may_be_reducible
from jaxmc.sampling.tempering import KernelLike, checked_kernel
from jaxmc.support import checks
from jaxmc.support.errors import warn
from jaxmc.support.pytree import array_module, is_traced
from jaxmc.symmetry.find import Symmetry

METHODS = ("pseudo-likelihood", "likelihood")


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
