"""The particle filter."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxmc.montecarlo.filter_scan import Filter
from jaxmc.montecarlo.filtered import Filtered
from jaxmc.montecarlo.normalising import identity
from jaxmc.montecarlo.observations import checked_series
from jaxmc.montecarlo.problems import report
from jaxmc.montecarlo.proposal import as_function
from jaxmc.montecarlo.resampling import METHODS, MOST_SAMPLES
from jaxmc.montecarlo.state_space import Mover, StateSpaceModel
from jaxmc.support import checks
from jaxmc.support.pytree import is_traced


def particle_filter(
    key: Array,
    model: StateSpaceModel,
    observations: Any,
    *,
    particles: int,
    missing: ArrayLike | None = None,
    proposal: Callable[..., Any] | None = None,
    initial_proposal: Callable[..., Any] | None = None,
    resampling: str = "systematic",
    threshold: ArrayLike = 0.5,
    summary: Callable[[Any], Any] = identity,
    history: bool = False,
) -> Filtered:
    """Follow a hidden state through a series of observations, and estimate their likelihood.

    Args:
        key: a JAX random key.
        model: the state-space model.
        observations: an array, or a pytree of arrays, with one row for each step.
        particles: how many there are.
        missing: True for each step to move through without a measurement. A step whose
            floating-point entries are all NaN is missing too.
        proposal: `proposal(previous, observation, time)` returns the `Proposal` that replaces the
            transition at an observed step.
        initial_proposal: `initial_proposal(observation)` does the same at step 0.
        resampling: a `method` of `resample`.
        threshold: resample when the effective sample size is below this share of the particles.
            0 never resamples, and 1 always does.
        summary: the function of a state whose filtered mean is recorded at each step.
        history: also keep every step's particles, weights and ancestors.

    A NaN or +inf density, or a step where every weight is zero, raises `ValueError` naming the
    step. Weights that collapse warn. Under `jit` or `vmap`, read `problems` instead.
    """
    key, mover = checks.key(key), Mover.of(model, initial_proposal, proposal)
    series, mask = checked_series(observations, missing)
    threshold = checks.real_array("threshold", threshold)
    checks.shape_among("threshold", threshold, {(): "one number"})
    if not is_traced(threshold) and not 0 <= threshold <= 1:
        raise ValueError(f"threshold must be a share of the particles from 0 to 1, got {threshold}")
    result = Filter(
        mover,
        as_function("summary", summary),
        jnp.asarray(threshold, float),
        checks.integer("particles", particles, maximum=MOST_SAMPLES),
        checks.choice("resampling", resampling, METHODS),
        bool(history),
    ).run(key, series, mask)
    report(result)
    return result
