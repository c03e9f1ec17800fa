"""From the arguments of `sample` to a plan."""

from typing import Any

from jaxmc.models import Model
from jaxmc.sampling.job import Plan
from jaxmc.sampling.run import Run
from jaxmc.sampling.starts import State, chains_in, given_spins, sweeps_made
from jaxmc.support import checks
from jaxmc.support.pytree import array_module, is_traced

DEFAULT_CHAINS = 32
_FEWEST_DEFAULT_WARMUP = 200


def chain_count(chains: int | None, start: Any, model: Model) -> int:
    if isinstance(start, Run):
        raise TypeError("start must be run.state to continue a run, not the run itself")
    if chains is None:
        return chains_in(start, model) or DEFAULT_CHAINS
    return checks.integer("chains", chains)


def make_plan(
    model: Model, betas: Any, batch: tuple[int, ...], sweeps: int, warmup: int | None, start: Any
) -> Plan:
    sweeps = checks.integer("sweeps", sweeps)
    continuing = isinstance(start, State)
    if warmup is None:
        warmup = 0 if continuing else max(_FEWEST_DEFAULT_WARMUP, sweeps // 50 * 10)
    warmup = checks.integer("warmup", warmup, minimum=0)
    first_sweep = sweeps_made(start)
    if not is_traced(first_sweep) and int(first_sweep) + warmup + sweeps >= 2**32:
        raise ValueError(
            "sweeps would take these chains past 2^32 in all and repeat their random bits; "
            "go on with start=run.spins and a new key"
        )
    beta = array_module(betas).broadcast_to(betas[..., None], batch)
    replicas = start.replicas if continuing else None
    return Plan(
        beta, State(given_spins(start, model, batch), first_sweep, replicas), warmup, sweeps
    )
