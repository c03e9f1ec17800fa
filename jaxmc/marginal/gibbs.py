"""Marginals from Markov chains, with their errors and a verdict."""

import dataclasses
import math
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.marginal import trust
from jaxmc.marginal.certainty import possible_states
from jaxmc.marginal.frequencies import frequency_observer
from jaxmc.marginal.labels import Labels
from jaxmc.marginal.options import SamplingOptions
from jaxmc.marginal.result import Marginals
from jaxmc.marginal.summary import summarise
from jaxmc.marginal.trust import ModeProblem
from jaxmc.models import Model
from jaxmc.models.pairwise import Pairwise
from jaxmc.sampling import Observer, Run, sample
from jaxmc.support.errors import JaxmcWarning
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry import Orbits

_FEWEST_SCOUT_SWEEPS = 50
_FEWEST_SCOUT_WARMUP = 200


def gibbs_marginals(
    key: Array, model: Model, betas: Any, orbits: Orbits, options: SamplingOptions
) -> Marginals:
    began = time.perf_counter()
    observers = _observers(model, orbits)
    run = _sample(key, model, betas, observers, options)
    chains, watched = run.spins.shape[betas.ndim], [run.observed[name] for name in observers]
    possible = possible_states(model).reshape(*model.shape, -1)
    result = Marginals(
        **summarise(watched, run.problems, run.effective_sample_size, orbits, possible, chains),
        beta=run.beta,
        sweeps=run.sweeps,
        orbits=orbits.count,
        method="gibbs",
        stopped_by=run.stopped_by,
        _labels=Labels.of(model),
    )
    dispersed = options.starts_hot and chains >= trust.FEWEST_HOT_CHAINS
    all_observed = len(model.observed) == model.size
    if dispersed or all_observed or not (is_traced(result) or result.converged.any()):
        return result

    # Chains that share a mode agree with each other, so scouts go and look for another.
    if not run.stopped_by:
        scouting = _scouting(options, chains, time.perf_counter() - began)
        run = _sample(jax.random.fold_in(key, 1), model, betas, observers, scouting)
    if run.stopped_by:
        problems = result.problems | ModeProblem.UNCHECKED.value
    else:
        scouts = [run.observed[name] for name in observers]
        missed = trust.strays(scouts, watched, result.effective_sample_size)
        problems = result.problems | jnp.where(missed, ModeProblem.MISSED.value, 0)
    return dataclasses.replace(result, problems=problems, stopped_by=run.stopped_by)


def _observers(model: Model, orbits: Orbits) -> dict[str, Observer]:
    """The reported frequencies come first."""
    observers = {"reported": frequency_observer(model, orbits)}
    if isinstance(model, Pairwise) and orbits.count > 1:
        # Weakly ordered phases differ little at any one site, but plainly over all of them.
        whole = Orbits(np.zeros(model.size, np.int32), np.array([model.size], np.int32), 1)
        observers["overall"] = frequency_observer(model, whole)
    return observers


def _sample(
    key: Array, model: Model, betas: Any, observers: dict[str, Observer], options: SamplingOptions
) -> Run:
    with warnings.catch_warnings():
        # Its remedy is for callers of `sample`. An early stop is reported with the marginals.
        warnings.filterwarnings("ignore", "sampling was stopped", JaxmcWarning)
        return sample(key, model, betas, observers=observers, **options._asdict())


def _scouting(options: SamplingOptions, chains: int, seconds_spent: float) -> SamplingOptions:
    """A short run from hot starts. With as many chains as before it needs no new program."""
    # Whole tens of sweeps, as the driver's blocks are.
    quarter = 10 * math.ceil(options.sweeps / 40)
    limit = options.time_limit
    return options._replace(
        start="hot",
        chains=max(chains, trust.FEWEST_HOT_CHAINS),
        warmup=max(options.warmup or 0, quarter, _FEWEST_SCOUT_WARMUP),
        sweeps=max(quarter, _FEWEST_SCOUT_SWEEPS),
        time_limit=None if limit is None else max(limit - seconds_spent, 1e-9),
    )
