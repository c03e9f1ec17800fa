"""A whole run as one program, for callers under `jit` or `vmap`."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.sampling import engine
from jaxmc.sampling.job import Job, Outcome, Plan, Standing
from jaxmc.sampling.layout import Layout
from jaxmc.sampling.placement import Placement, each_unit
from jaxmc.sampling.starts import State
from jaxmc.sampling.tempering import warmup as ladders


def run_staged(job: Job, plan: Plan, placement: Placement) -> Outcome:
    workers = 1 if placement.mesh is None else placement.workers(0)
    layout = job.layout(plan.beta.shape, workers)
    (units,) = placement.deal(layout.units, workers)
    lengths = plan.warmup, plan.sweeps
    return Outcome(*_whole_run(job, plan.beta, plan.start, units, layout, placement.mesh, *lengths))


@functools.partial(jax.jit, static_argnames=("layout", "mesh", "warmup", "sweeps"))
def _whole_run(
    job: Job,
    beta: Any,
    start: State,
    units: Any,
    layout: Layout,
    mesh: Mesh | None,
    warmup: int,
    sweeps: int,
) -> tuple[Standing, tuple[Any, ...]]:
    each = functools.partial(each_unit, mesh=mesh)

    def begin(state: State) -> engine.Chains:
        given = job, beta, Standing(state)
        return each(given, units, function=engine.start_chains, options=(layout,))

    def advance(chains: engine.Chains, blocks: Any, length: int) -> engine.Chains:
        return each((job, blocks), chains, function=engine.advance, options=(length,))

    def standing_of(chains: engine.Chains) -> Standing:
        stacked = each((job,), chains, function=engine.standing_of, once_per_unit=True)
        return engine.joined(stacked, layout)

    def tuning_round(state: State, length: Any) -> tuple[State, None]:
        state = standing_of(advance(begin(state), length, 1)).state
        return State(None, state.sweep, ladders.retuned(job, state.replicas)), None

    tunings = ladders.tuning_sweeps(job, warmup)
    if job.is_tempered:
        start = ladders.with_ladders(job, beta, start)
        start, _ = jax.lax.scan(tuning_round, start, np.diff([0, *tunings]))
    chains = begin(start)
    if warmup:
        chains = advance(chains, None, warmup - max(tunings, default=0))
    chains = advance(each((job,), chains, function=engine.reset_observers), None, sweeps)
    standing = standing_of(chains)
    return standing, engine.conclude(
        job.observers, standing.carries, standing.measured, beta.ndim - 1
    )
