"""Two ways to drive the engine, with the same bits: in one program, or chunk by chunk."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxmc.sampling import host
from jaxmc.sampling.engine import Chains, Job, advance, collect, reset_observers, start_chains
from jaxmc.support.progress import progress_bar
from jaxmc.support.pytree import array_module, is_traced

# An accelerator checks a run-time loop bound on the host, so short sweeps go ten to a check.
_BLOCK_LENGTH = 10
_LONG_SWEEP_UPDATES = 2**25


class Plan(NamedTuple):
    """`beta` has the shape ([betas,] chains). `spins` adds the model's shape, or is None."""

    beta: Any
    spins: Any
    first_sweep: Any
    warmup: int
    sweeps: int


class Outcome(NamedTuple):
    spins: Array
    draws: Array | None
    results: tuple[Any, ...]
    last_sweep: Any
    measured: Any
    stopped_by: str | None = None


def run_staged(job: Job, plan: Plan, deadline: host.Deadline) -> Outcome:
    """For callers under `jit` or `vmap`: a scan for the warm-up, and one for the measurements."""
    if deadline.is_set:
        raise ValueError("time_limit needs the host's clock, so it cannot work under jit or vmap")
    multiple = job.kernel.chain_multiple
    inputs = _part(plan, 0, math.ceil(plan.beta.size / multiple) * multiple)
    return _whole_run(job, inputs, plan.beta.shape, plan.warmup, plan.sweeps)


def run_on_host(job: Job, plan: Plan, deadline: host.Deadline, progress: bool | None) -> Outcome:
    """A host loop over one compiled chunk, which can show progress and stop early."""
    job, size = jax.device_put(job), job.model.size
    count, each = host.split_chains(plan.beta.size, job.kernel.chain_multiple, size)
    entries = count * each * size * (job.draws + 1)

    def reset(part: Chains) -> Chains:
        # Without its old carries a part looks as it did at the start, and shares that program.
        bare = dataclasses.replace(part, carries=(), draws=None)
        return host.jit_one_pass(reset_observers, entries)(job, bare)

    inputs = (_part(plan, index * each, each) for index in range(count))
    parts = [reset(host.jit_one_pass(start_chains, entries)(job, *given)) for given in inputs]
    if is_traced(parts):  # An observer's function closes over a value that `vmap` maps.
        return run_staged(job, plan, deadline)
    divisible = plan.warmup % _BLOCK_LENGTH == plan.sweeps % _BLOCK_LENGTH == 0
    length = _BLOCK_LENGTH if divisible and each * size < _LONG_SWEEP_UPDATES else 1
    chunk = host.compiled(advance, job, parts[0], np.int32(1), block_length=length)
    finish = _compiled_collect(job, parts, plan.beta.shape, entries)
    pacer = host.Pacer(each * size * length)

    def run_chunk(blocks: np.int32) -> list[Chains]:
        return host.map_parts(lambda part: chunk(job, part, blocks), parts)

    def run_phase(sweeps: int, share_of_time: float) -> bool:
        nonlocal parts
        remaining = sweeps // length
        while remaining:
            blocks = np.int32(pacer.next_steps(remaining))
            parts = run_chunk(blocks)
            remaining -= int(blocks)
            bar.update(int(blocks) * length)
            if remaining and deadline.passed(share_of_time):
                return False
        return True

    measuring, stopped_by = False, None
    with progress_bar("sampling", plan.warmup + plan.sweeps, "sweeps", progress) as bar:
        try:
            # Warm-up runs the measuring program too, which saves compiling a second one.
            warmed = run_phase(plan.warmup, share_of_time=0.5)
            parts, measuring = [reset(part) for part in parts], True
            if not (run_phase(plan.sweeps, share_of_time=1.0) and warmed):
                stopped_by = "the time limit"
        except KeyboardInterrupt:
            stopped_by = "an interrupt"
    if not measuring:
        parts = [reset(part) for part in parts]
    spins, draws, results = finish(job, parts)
    measured = parts[0].measured
    if stopped_by and job.thin is not None:
        draws = jax.lax.slice_in_dim(draws, 0, int(measured) // job.thin, axis=plan.beta.ndim)
    return Outcome(spins, draws, results, parts[0].sweep, measured, stopped_by)


def _compiled_collect(job: Job, parts: list[Chains], batch: tuple[int, ...], entries: int) -> Any:
    """Compiled ahead, so that Ctrl-C answers at once and invites no second one."""
    entries += sum(leaf.size for part in parts for leaf in jax.tree.leaves(part.carries))
    return host.jit_one_pass(collect, entries, ("batch",)).lower(job, parts, batch=batch).compile()


def _part(plan: Plan, first: int, count: int) -> tuple[Any, ...]:
    """The arguments of `start_chains`. Spare chains copy the last, and are dropped later."""
    numbers = np.arange(first, first + count, dtype=np.uint32)
    source = np.unravel_index(np.minimum(numbers, plan.beta.size - 1), plan.beta.shape)
    beta, spins = (
        None if array is None else array_module(array).asarray(array)[source]
        for array in (plan.beta, plan.spins)
    )
    return numbers, beta, plan.first_sweep, spins


@functools.partial(jax.jit, static_argnames=("batch", "warmup", "sweeps"))
def _whole_run(
    job: Job, inputs: tuple[Any, ...], batch: tuple[int, ...], warmup: int, sweeps: int
) -> Outcome:
    chains: Chains = start_chains(job, *inputs)
    if warmup:
        chains = advance(job, chains, None, warmup)
    chains = advance(job, reset_observers(job, chains), None, sweeps)
    return Outcome(*collect(job, [chains], batch), chains.sweep, chains.measured)
