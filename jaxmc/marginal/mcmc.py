"""Allowed configurations to start from, where a random one would almost never be.

Marginals from Markov chains, with their errors and a verdict.
"""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.kernels.random_bits import host_random
from jaxmc.marginal.diagnostics import ModeProblem
from jaxmc.marginal.estimator import Estimator, Findings
from jaxmc.marginal.mode_checks import (
    RELATIVE_COST,
    Tracker,
    scouting_lengths,
    scouting_starts,
    settling_lengths,
    sifted,
    strays,
    suspiciously_still,
    with_excursions,
)
from jaxmc.marginal.request import SamplingOptions, impossibility
from jaxmc.marginal.result import Marginals, with_problem
from jaxmc.models import FactorGraph, MarkovLogic, Model
from jaxmc.runtime.sharding import placement_for
from jaxmc.sampling import sample
from jaxmc.sampling.irreducibility import may_be_reducible
from jaxmc.sampling.run import Run
from jaxmc.sampling.state import State
from jaxmc.support.deadline import NEVER, NO_TIME, Deadline, OutOfTime
from jaxmc.support.errors import JaxmcWarning
from jaxmc.support.pytree import is_staged, is_traced
from jaxmc.variational.mini_buckets import is_quick, mini_buckets

_ENTRIES = 2**20
_DRAWS_PER_CHAIN = 16
_SHARE_FOR_START = 0.5


def feasible_start(
    key: Array, model: Model, options: SamplingOptions, deadline: Deadline = NEVER
) -> Any:
    """In place of a hot start, mini-bucket draws at beta = 0, which spread over what is allowed.

    Where too few of them are allowed, the other chains search from where their draws ended.
    Past the deadline, all search from a hot start.
    """
    if not options.starts_hot or not isinstance(model, FactorGraph) or is_staged(key, model):
        return options.start
    if not may_be_reducible(model) or not is_quick(model):
        return options.start
    chains = options.chain_count(model)
    try:
        proposal = mini_buckets(model, 0.0, _ENTRIES, deadline)
        if proposal.log_bound == -np.inf:
            raise ValueError(impossibility(model))
        states, log_weights = proposal.draw(host_random(key), _DRAWS_PER_CHAIN * chains, deadline)
    except OutOfTime:
        return options.start
    return states.T[np.argsort(log_weights == -np.inf, kind="stable")[:chains]]


def sampled_marginals(
    key: Array, betas: Any, estimator: Estimator, options: SamplingOptions
) -> Marginals:
    deadline = Deadline(options.time_limit, placement_for(options.mesh).now)
    model, observers = estimator.model, dict(estimator.observers)
    if isinstance(model, MarkovLogic) or options.method == "mc-sat":
        observers["trail"] = Tracker()
    starts = scouting_starts(model, options)

    def run_until(share_of_time: float, key: Array, **changes: Any) -> Run:
        keywords = options._asdict() | changes
        if deadline.is_set:
            keywords["time_limit"] = max(deadline.left(share_of_time), NO_TIME)
        with warnings.catch_warnings():
            # Its remedy is for callers of `sample`. An early stop is reported with the marginals.
            warnings.filterwarnings("ignore", "sampling was stopped", JaxmcWarning)
            return sample(key, model, betas, observers=observers, **keywords)

    def scout(key: Array, plan: dict[str, Any]) -> Run:
        if not plan.pop("sifted", False):
            return run_until(1, key, **plan)
        settled = run_until(1, key, **plan | settling_lengths(plan["warmup"]))
        if settled.stopped_by:
            return settled
        start = State(sifted(model, settled, run), settled.state.sweep)
        return run_until(1, key, **plan | {"start": start, "warmup": 0})

    start = feasible_start(key, model, options, deadline.share(_SHARE_FOR_START))
    run = run_until(1 / (1 + RELATIVE_COST * len(starts)), key, start=start)
    result = _assemble(run, estimator, options.method)
    still = suspiciously_still(estimator, betas, run.observed["counts"], result.converged)
    result = with_problem(result, ModeProblem.STILL, still)
    planned = (int(run.sweeps), None) if run.stopped_by else (options.sweeps, options.warmup)
    for number, plan in enumerate(starts):
        if not is_traced(result) and not result.converged.any():
            break
        if run.stopped_by == "interrupt":
            return with_problem(result, ModeProblem.UNCHECKED, True)
        if deadline.passed():  # A scout would first have to be compiled.
            result = dataclasses.replace(result, stopped_by="time_limit")
            return with_problem(result, ModeProblem.UNCHECKED, True)
        lengths = scouting_lengths(*planned)
        scouting = scout(jax.random.fold_in(key, number), plan | lengths)
        if scouting.stopped_by:
            result = dataclasses.replace(result, stopped_by=scouting.stopped_by)
            return with_problem(result, ModeProblem.UNCHECKED, True)
        scouted, watched = ([r.observed[n] for n in estimator.observers] for r in (scouting, run))
        missed = strays(scouted, watched, result.effective_sample_size)
        if plan.get("sifted"):
            again = _assemble(_with_excursions(run, scouting, estimator), estimator, options.method)
            result = dataclasses.replace(again, problems=result.problems)
        result = with_problem(result, ModeProblem.MISSED, missed)
    return result


def _assemble(run: Run, estimator: Estimator, method: str) -> Marginals:
    moving = jnp.zeros(run.problems.shape, bool)
    if method == "mc-sat":
        moving = run.observed["trail"].moved.all(axis=-1)
    watched = {name: run.observed[name] for name in estimator.observers}
    return estimator.assemble(
        Findings(watched, run.problems, run.effective_sample_size, moving),
        chains=run.state.spins.shape[run.beta.ndim],
        beta=run.beta,
        sweeps=run.sweeps,
        method=method,
        stopped_by=run.stopped_by,
        tempering=run.tempering,
    )


def _with_excursions(run: Run, scouting: Run, estimator: Estimator) -> Run:
    share = jnp.minimum(1, scouting.sweeps / run.sweeps)
    widened = {
        name: with_excursions(run.observed[name], scouting.observed[name], share)
        for name in estimator.observers
    }
    return dataclasses.replace(run, observed=run.observed | widened)
