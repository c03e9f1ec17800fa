"""`sample`: check the arguments, drive the engine, and assemble the result."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxmc.kernels import Kernel, MCSat, gibbs_kernel
from jaxmc.kernels.choice import check_kernel
from jaxmc.kernels.random_bits import seed_of
from jaxmc.models.base import Model, check_model
from jaxmc.sampling.driver import Outcome, Plan, run_on_host, run_staged
from jaxmc.sampling.engine import Job
from jaxmc.sampling.host import Deadline
from jaxmc.sampling.irreducibility import may_be_reducible
from jaxmc.sampling.observables import as_observers
from jaxmc.sampling.observers import Observer
from jaxmc.sampling.problems import Problem
from jaxmc.sampling.run import Run
from jaxmc.sampling.starts import State, chains_in, given_spins, sweeps_made
from jaxmc.sampling.thermodynamics import Thermodynamics
from jaxmc.support import checks
from jaxmc.support.errors import JaxmcWarning
from jaxmc.support.pytree import array_module, is_staged, is_traced, with_fresh_views

DEFAULT_CHAINS = 32
KERNELS = ("gibbs", "mc-sat")
_FEWEST_DEFAULT_WARMUP = 200

_seed_of = jax.jit(seed_of)


def sample(
    key: Array,
    model: Model,
    beta: ArrayLike = 1.0,
    *,
    chains: int | None = None,
    sweeps: int = 1000,
    warmup: int | None = None,
    start: str | ArrayLike | State = "hot",
    thin: int | None = None,
    observers: Mapping[str, Observer | Callable[[Array], Any]] | None = None,
    kernel: str | Kernel | type[Kernel] = "gibbs",
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Run:
    """Run independent chains at each beta, and stream their observables.

    It works under `jit` and `vmap`. Called plainly, it also uses every CPU core, shows progress,
    and on Ctrl-C returns what it has gathered.

    Args:
        key: a typed or legacy JAX key.
        model: what to sample, with its evidence.
        beta: an inverse temperature, or a vector of them, which adds a first axis to the results.
        chains: chains at each beta; by default as many as `start` has, or 32.
        sweeps: measured sweeps of each chain.
        warmup: sweeps discarded first; by default about a fifth of `sweeps` and at least 200, or
            none when continuing from a state.
        start: "hot" (uniform), "cold" (all +1, or all state 0), configurations of shape
            ([[betas,] chains,] *shape), or an earlier run's `state`.
        thin: keep every `thin`-th configuration in `run.draws`.
        observers: by name, an `Observer`, or a function of one configuration whose mean is wanted.
        kernel: "gibbs" for the fastest heat bath that fits, "mc-sat" where zeros or hard formulas
            stop single variables from changing, or a `Kernel` or its class.
        time_limit: seconds after which to stop with what has been gathered.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.

    >>> import jax, jaxmc
    >>> run = sample(jax.random.key(0), jaxmc.ising((4, 4)), beta=0.2)
    >>> run.spins.shape, bool(run.converged), round(float(run.energy), 1)
    ((32, 4, 4), True, -0.5)
    """
    deadline = Deadline(time_limit)
    key, model, betas = checks.key(key), check_model(model), checks.betas(beta)
    plan = _plan(model, betas, chains, sweeps, warmup, start)
    if thin is not None:
        thin = checks.integer("thin", thin, maximum=plan.sweeps)
    custom = as_observers(observers, model)
    job = Job(
        with_fresh_views(model),
        _as_kernel(kernel, model),
        _seed_of(key),
        (Thermodynamics(model.size), *custom.values()),
        thin,
        plan.sweeps // thin if thin else 0,
    )
    if is_staged(job, plan):
        outcome = run_staged(job, plan, deadline)
    else:
        outcome = run_on_host(job, plan, deadline, progress)
    if outcome.stopped_by:
        warnings.warn(_stop_message(plan, outcome), JaxmcWarning, stacklevel=2)
    report, *observed = outcome.results
    doubt = np.int32(Problem.REDUCIBLE) * (not job.kernel.crosses_zeros and may_be_reducible(model))
    return Run(
        beta=jnp.asarray(betas),
        **{**report, "problems": report["problems"] | doubt},
        sweeps=outcome.measured,
        state=State(outcome.spins, outcome.last_sweep),
        draws=outcome.draws,
        observed=dict(zip(custom, observed, strict=True)),
        stopped_by=outcome.stopped_by,
    )


def _plan(
    model: Model, betas: Any, chains: int | None, sweeps: int, warmup: int | None, start: Any
) -> Plan:
    if isinstance(start, Run):
        raise TypeError("start must be run.state to continue a run, not the run itself")
    if chains is None:
        chains = chains_in(start, model) or DEFAULT_CHAINS
    batch = (*betas.shape, checks.integer("chains", chains))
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
    return Plan(beta, given_spins(start, model, batch), first_sweep, warmup, sweeps)


def _stop_message(plan: Plan, outcome: Outcome) -> str:
    measured = int(outcome.measured)
    warmed = int(outcome.last_sweep) - int(plan.first_sweep) - measured
    shortfall = f" after {warmed} of {plan.warmup} warm-up sweeps" if warmed < plan.warmup else ""
    return (
        f"sampling was stopped by {outcome.stopped_by}, with {measured} of {plan.sweeps} sweeps "
        f"measured{shortfall}; pass start=run.state to go on"
    )


def _as_kernel(kernel: Any, model: Model) -> Kernel:
    if isinstance(kernel, Kernel):
        return check_kernel(kernel, model)
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        return kernel.for_model(model)
    if checks.choice("kernel, unless it is a jaxmc.Kernel,", kernel, KERNELS) == "mc-sat":
        return MCSat.for_model(model)
    return gibbs_kernel(model)
