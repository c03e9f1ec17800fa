"""`sample`: check the arguments, drive the engine, and assemble the result."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike

from jaxmc.kernels.random_bits import seed_of
from jaxmc.models.base import Model
from jaxmc.sampling.assembly import assemble, stop_message
from jaxmc.sampling.checkpoint import Checkpoint, identity_of
from jaxmc.sampling.driver import HostRun
from jaxmc.sampling.job import Job
from jaxmc.sampling.kernel_names import KernelLike, checked_kernel, ensemble_for
from jaxmc.sampling.observables import as_observers
from jaxmc.sampling.observers import Observer
from jaxmc.sampling.packing import is_worth_packing
from jaxmc.sampling.placement import apart_from_ambient_mesh, placement_for
from jaxmc.sampling.planning import chain_count, make_plan
from jaxmc.sampling.realizations import checked_models, stacked
from jaxmc.sampling.run import Run
from jaxmc.sampling.spreading import spread
from jaxmc.sampling.staged import run_staged
from jaxmc.sampling.starts import State
from jaxmc.sampling.tempering.warmup import check_continuation
from jaxmc.sampling.thermodynamics import Thermodynamics
from jaxmc.support import checks
from jaxmc.support.deadline import Deadline
from jaxmc.support.errors import warn
from jaxmc.support.pytree import is_staged, with_fresh_views

_seed_of = jax.jit(seed_of)


@apart_from_ambient_mesh
def sample(
    key: Array,
    model: Model | Sequence[Model],
    beta: ArrayLike = 1.0,
    *,
    chains: int | None = None,
    sweeps: int = 1000,
    warmup: int | None = None,
    start: str | ArrayLike | State = "hot",
    thin: int | None = None,
    observers: Sequence[str] | Mapping[str, str | Observer | Callable[[Array], Any]] | None = None,
    kernel: KernelLike = "gibbs",
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Run:
    """Run independent chains at each beta, and stream their observables.

    It works under `jit` and `vmap`. Called plainly, it also uses every CPU core, shows progress,
    and on Ctrl-C returns what it has gathered.

    Args:
        key: a typed or legacy JAX key.
        model: what to sample, with its evidence. A list of disorder realizations, which differ only
            in their parameters, adds a first axis to the results, before that of the betas.
        beta: an inverse temperature, or a vector of them, which adds a first axis to the results.
        chains: chains at each beta; by default as many as `start` has, or 32.
        sweeps: measured sweeps of each chain.
        warmup: sweeps discarded first; by default about a fifth of `sweeps` and at least 200, or
            none when continuing from a state.
        start: "hot" (uniform), "cold" (all +1, or all state 0), configurations of shape
            ([[betas,] chains,] *shape), or an earlier run's `state`.
        thin: keep every `thin`-th configuration in `run.draws`.
        observers: the names of built-in observers; or by name, one of those, an `Observer`, or a
            function of one configuration whose mean is wanted.
        kernel: "gibbs" for the fastest heat bath that fits, "metropolis", "cluster" for
            Swendsen-Wang near a critical point, "tempering" or a `Tempering` for several modes,
            "mc-sat" where zeros or hard formulas stop single variables from changing, or a `Kernel`
            or its class.
        mesh: devices to spread the run over, on one host or many. An axis named "lattice" cuts the
            lattice into strips. The states do not depend on the mesh.
        checkpoint: a file that the run saves itself to, and resumes from if it exists.
        checkpoint_every: seconds between saves.
        time_limit: seconds after which to stop with what has been gathered.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.

    Raises:
        CheckpointError: if `checkpoint` is damaged or belongs to another run. It is left as it is.

    >>> import jax, jaxmc
    >>> run = sample(jax.random.key(0), jaxmc.ising((4, 4)), beta=0.2)
    >>> run.spins.shape, bool(run.converged), round(float(run.energy), 1)
    ((32, 4, 4), True, -0.5)
    """
    deadline = Deadline(time_limit, placement_for(mesh).now)
    key, (models, realizations), betas = checks.key(key), checked_models(model), checks.betas(beta)
    first, kernel = models[0], checked_kernel(kernel)
    leading = (realizations,) if realizations else ()
    batch = (*leading, *betas.shape, chain_count(chains, start, first))
    plan = make_plan(first, betas, batch, sweeps, warmup, start)
    if thin is not None:
        thin = checks.integer("thin", thin, maximum=plan.sweeps)
    custom = as_observers(observers, first, plan.sweeps)
    _check_partners(custom, batch[-1])
    job = Job(
        stacked(models) if leading else with_fresh_views(first),
        ensemble_for(kernel, models, betas.size),
        jax.vmap(_seed_of)(jax.random.split(key, leading)) if leading else _seed_of(key),
        (Thermodynamics(first.size), *custom.values()),
        thin,
        plan.sweeps // thin if thin else 0,
        realizations,
    )
    if not job.is_tempered:
        plan = plan._replace(start=dataclasses.replace(plan.start, replicas=None))
    elif plan.start.replicas is not None:
        check_continuation(job, plan.beta, plan.start.replicas)
    staged, outcome = is_staged(job, plan), None
    job, placement = spread(job, batch, mesh, staged)
    if not staged:
        packs = not job.is_tempered and is_worth_packing(first, plan.beta.size)
        host_job, saved = dataclasses.replace(job, packs_spins=packs), None
        if checkpoint is not None:
            identity = identity_of(job, plan, models, kernel, list(custom))
            saved = Checkpoint(checkpoint, checkpoint_every, identity, host_job, plan, placement)
        host_run = HostRun(host_job, plan, placement, saved)
        outcome = None if host_run.is_traced else host_run.run(deadline, progress)
    if outcome is None:
        _refuse_under_jit(time_limit=time_limit, checkpoint=checkpoint)
        outcome = run_staged(job, plan, placement)
    if outcome.stopped_by:
        warn(stop_message(plan, outcome, checkpoint))
    return assemble(job, plan, outcome, models, list(custom))


def _check_partners(observers: dict[str, Observer], chains: int) -> None:
    for name, observer in observers.items():
        if observer.needs_partner and chains % 2:
            raise ValueError(f"chains must be even, since {name!r} pairs them; got {chains}")


def _refuse_under_jit(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} needs the host, so it cannot work under jit or vmap")
