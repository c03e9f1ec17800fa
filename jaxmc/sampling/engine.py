"""The pure, compiled part of a run. Temperatures and chains share one flat batch axis."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxmc.kernels import Kernel
from jaxmc.kernels.random_bits import chain_keys
from jaxmc.models import Model
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.starts import hot_start
from jaxmc.support.pytree import PyTree, static


class Job(PyTree):
    """What all chains of a run share. `draws` configurations are kept, one in every `thin`."""

    model: Model
    kernel: Kernel
    seed: UInt32[Array, " 2"]
    observers: tuple[Observer, ...] = ()
    thin: int | None = static(default=None)
    draws: int = static(default=0)


class Chains(PyTree):
    """A run of consecutive chains. Their random bits depend on `numbers`, not on their place."""

    numbers: UInt32[Array, " chains"]
    beta: Float[Array, " chains"]
    state: Any
    sweep: UInt32[Array, ""]
    measured: Int[Array, ""]
    carries: tuple[Any, ...] = ()
    draws: Any = None


def start_chains(
    job: Job, numbers: Array, beta: Array, sweep: Array, spins: Array | None
) -> Chains:
    """Chains at `spins`, or at a hot start drawn with the keys of sweep number `sweep`."""
    if spins is None:
        spins = hot_start(job.model, chain_keys(job.seed, sweep, numbers))
    state = job.kernel.encode(job.model, job.model.clamp(spins))
    return Chains(numbers, beta, state, jnp.asarray(sweep, jnp.uint32), jnp.int32(0))


def reset_observers(job: Job, chains: Chains) -> Chains:
    chains = dataclasses.replace(chains, measured=jnp.int32(0))
    snapshot = _snapshot(job, job.kernel.prepare(job.model, chains.beta), chains)
    carries = tuple(jax.vmap(each.init, (_PER_CHAIN,))(snapshot) for each in job.observers)
    draws = None
    if job.thin is not None:
        # Draws stay in the kernel's layout until the end. A spare slot takes the last few sweeps.
        draws = jax.tree.map(lambda x: jnp.zeros((job.draws + 1, *x.shape), x.dtype), chains.state)
    return dataclasses.replace(chains, carries=carries, draws=draws)


def advance(job: Job, chains: Chains, blocks: Any, block_length: int) -> Chains:
    """Run `blocks` scans of `block_length` sweeps. A traced `blocks` can vary without compiling."""
    parameters = job.kernel.prepare(job.model, chains.beta)

    # The keys ride in the carry, which stops XLA from deriving them again at every site.
    def step(carry: tuple[Chains, Array], _: None) -> tuple[tuple[Chains, Array], None]:
        chains, keys = carry
        state = job.kernel.sweep(keys, parameters, chains.state)
        chains = dataclasses.replace(chains, state=state, sweep=chains.sweep + 1)
        return (_observe(job, parameters, chains), next_keys(chains)), None

    def next_keys(chains: Chains) -> Array:
        return chain_keys(job.seed, chains.sweep + 1, chains.numbers)

    def block(_: Any, carry: Any) -> Any:
        return jax.lax.scan(step, carry, length=block_length)[0]

    initial = (chains, next_keys(chains))
    final, _ = block(0, initial) if blocks is None else jax.lax.fori_loop(0, blocks, block, initial)
    return final


def collect(job: Job, parts: list[Chains], batch: tuple[int, ...]) -> tuple[Array, Any, tuple]:
    """The last configurations, the draws and the observers' results, for ([betas,] chains)."""

    def join(*pieces: Array) -> Array:
        whole = jnp.concatenate(pieces)
        return whole[: math.prod(batch)].reshape(*batch, *whole.shape[1:])

    def decode(state: Any) -> Array:
        return job.kernel.decode(job.model, state)

    spins = join(*(decode(part.state) for part in parts))
    draws = None
    if job.thin is not None:
        draws = join(*(jax.vmap(decode, out_axes=1)(part.draws)[:, :-1] for part in parts))
    carries = jax.tree.map(join, *(part.carries for part in parts))

    def conclude(carries: tuple[Any, ...]) -> tuple[Any, ...]:
        pairs = list(zip(job.observers, carries, strict=True))
        report, *others = (each.result(carry, parts[0].measured) for each, carry in pairs)
        for observer, result in zip(job.observers[1:], others, strict=True):
            report["problems"] |= observer.problems(result)
        return report, *others

    return spins, draws, jax.vmap(conclude)(carries) if len(batch) > 1 else conclude(carries)


_PER_CHAIN = Snapshot(spins=0, energy=0, magnetization=0, beta=0, sweep=None, partner=0)  # type: ignore[arg-type]


def _snapshot(job: Job, parameters: Any, chains: Chains) -> Snapshot:
    energy, magnetization = job.kernel.measure(job.model, parameters, chains.state)
    spins = job.kernel.decode(job.model, chains.state)
    partner = None
    if any(each.needs_partner for each in job.observers):
        partner = spins.reshape(-1, 2, *spins.shape[1:])[:, ::-1].reshape(spins.shape)
    return Snapshot(spins, energy, magnetization, chains.beta, chains.measured, partner)


def _observe(job: Job, parameters: Any, chains: Chains) -> Chains:
    carries, draws = chains.carries, chains.draws
    if carries:
        snapshot = _snapshot(job, parameters, chains)
        carries = tuple(
            jax.vmap(observer.update, (0, _PER_CHAIN))(carry, snapshot)
            for observer, carry in zip(job.observers, carries, strict=True)
        )
    if job.thin is not None and draws is not None:
        slot = jnp.minimum(chains.measured // job.thin, job.draws)
        draws = jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, slot, axis=0),
            draws,
            chains.state,
        )
    return dataclasses.replace(chains, measured=chains.measured + 1, carries=carries, draws=draws)
