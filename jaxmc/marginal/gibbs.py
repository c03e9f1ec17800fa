"""Marginals from Markov chains, with their errors and a verdict."""

import dataclasses
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.marginal import scouts
from jaxmc.marginal.certainty import possible_states
from jaxmc.marginal.frequencies import Frequencies, frequency_observer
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

# `sample` takes only a positive limit.
_NO_TIME = 1e-9


def gibbs_marginals(
    key: Array, model: Model, betas: Any, orbits: Orbits, options: SamplingOptions
) -> Marginals:
    began, observers = time.perf_counter(), _observers(model, orbits)
    starts = scouts.scouting_starts(model, options)

    def run_until(share_of_time: float, key: Array, **changes: Any) -> Run:
        keywords = options._asdict() | changes
        if options.time_limit is not None:
            left = share_of_time * options.time_limit - (time.perf_counter() - began)
            keywords["time_limit"] = max(left, _NO_TIME)
        with warnings.catch_warnings():
            # Its remedy is for callers of `sample`. An early stop is reported with the marginals.
            warnings.filterwarnings("ignore", "sampling was stopped", JaxmcWarning)
            return sample(key, model, betas, observers=observers, **keywords)

    run = run_until(1 / (1 + scouts.RELATIVE_COST * len(starts)), key)
    watched = [run.observed[name] for name in observers]
    result = _assemble(run, watched, model, orbits)
    planned = (int(run.sweeps), None) if run.stopped_by else (options.sweeps, options.warmup)
    for number, start in enumerate(starts):
        if not is_traced(result) and not result.converged.any():
            break
        if run.stopped_by == "an interrupt":
            return _with_problem(result, ModeProblem.UNCHECKED, True)
        lengths = scouts.scouting_lengths(*planned)
        scouting = run_until(1, jax.random.fold_in(key, number), **start, **lengths)
        if scouting.stopped_by:
            result = dataclasses.replace(result, stopped_by=scouting.stopped_by)
            return _with_problem(result, ModeProblem.UNCHECKED, True)
        scouted = [scouting.observed[name] for name in observers]
        missed = scouts.strays(scouted, watched, result.effective_sample_size)
        result = _with_problem(result, ModeProblem.MISSED, missed)
    return result


def _observers(model: Model, orbits: Orbits) -> dict[str, Observer]:
    """The reported frequencies come first."""
    observers = {"reported": frequency_observer(model, orbits)}
    if isinstance(model, Pairwise) and orbits.count > 1:
        # Weakly ordered phases differ little at any one site, but plainly over all of them.
        whole = Orbits(np.zeros(model.size, np.int32), np.array([model.size], np.int32), 1)
        observers["overall"] = frequency_observer(model, whole)
    return observers


def _assemble(run: Run, watched: list[Frequencies], model: Model, orbits: Orbits) -> Marginals:
    possible = possible_states(model).reshape(*model.shape, -1)
    chains = run.spins.shape[run.beta.ndim]
    return Marginals(
        **summarise(watched, run.problems, run.effective_sample_size, orbits, possible, chains),
        beta=run.beta,
        sweeps=run.sweeps,
        orbits=orbits.count,
        method="gibbs",
        stopped_by=run.stopped_by,
        _labels=Labels.of(model),
    )


def _with_problem(result: Marginals, problem: ModeProblem, holds: Any) -> Marginals:
    bit = jnp.where(holds, jnp.int32(problem), 0)
    return dataclasses.replace(result, problems=result.problems | bit)
