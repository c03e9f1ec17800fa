"""Marginals from Markov chains, with their errors and a verdict."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.marginal import scouts
from jaxmc.marginal.estimator import Estimator
from jaxmc.marginal.feasible import feasible_start
from jaxmc.marginal.options import SamplingOptions
from jaxmc.marginal.result import Marginals, with_problem
from jaxmc.marginal.stillness import suspiciously_still
from jaxmc.marginal.summary import Findings
from jaxmc.marginal.trail import Tracker
from jaxmc.marginal.trust import ModeProblem
from jaxmc.models import MarkovLogic
from jaxmc.runtime.sharding import placement_for
from jaxmc.sampling import sample
from jaxmc.sampling.run import Run
from jaxmc.sampling.state import State
from jaxmc.support.deadline import NO_TIME, Deadline
from jaxmc.support.errors import JaxmcWarning
from jaxmc.support.pytree import is_traced

_SHARE_FOR_START = 0.5


def sampled_marginals(
    key: Array, betas: Any, estimator: Estimator, options: SamplingOptions
) -> Marginals:
    deadline = Deadline(options.time_limit, placement_for(options.mesh).now)
    model, observers = estimator.model, dict(estimator.observers)
    if isinstance(model, MarkovLogic) or options.method == "mc-sat":
        observers["trail"] = Tracker()
    starts = scouts.scouting_starts(model, options)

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
        settled = run_until(1, key, **plan | scouts.settling_lengths(plan["warmup"]))
        if settled.stopped_by:
            return settled
        start = State(scouts.sifted(model, settled, run), settled.state.sweep)
        return run_until(1, key, **plan | {"start": start, "warmup": 0})

    start = feasible_start(key, model, options, deadline.share(_SHARE_FOR_START))
    run = run_until(1 / (1 + scouts.RELATIVE_COST * len(starts)), key, start=start)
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
        lengths = scouts.scouting_lengths(*planned)
        scouting = scout(jax.random.fold_in(key, number), plan | lengths)
        if scouting.stopped_by:
            result = dataclasses.replace(result, stopped_by=scouting.stopped_by)
            return with_problem(result, ModeProblem.UNCHECKED, True)
        scouted, watched = ([r.observed[n] for n in estimator.observers] for r in (scouting, run))
        missed = scouts.strays(scouted, watched, result.effective_sample_size)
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
        name: scouts.with_excursions(run.observed[name], scouting.observed[name], share)
        for name in estimator.observers
    }
    return dataclasses.replace(run, observed=run.observed | widened)
