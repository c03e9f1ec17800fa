"""The one loop over sweeps, and the drivers that run it from the host.

A `Process` says what one sweep does, and `run_sweeps` repeats it in a compiled scan. A `Driver`
calls that scan in chunks of about 0.2 s, and charges each to the `Budget`. Under `jit` or `vmap`
there is no host to return to, so the driver emits a single scan instead.
"""

import abc
import functools
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmc.runtime.budget import Budget, Pacer
from jaxmc.runtime.sharding import Placement, Sharding, each_shard, usable_cores
from jaxmc.support.pytree import PyTree, Tree, is_staged, is_traced
from jaxmc.support.xla import jit_one_pass, outermost_jit

_State = TypeVar("_State")

_STATIC = ("function", "mesh", "options", "once_per_shard")


class Process(PyTree, abc.ABC, Generic[_State]):
    """A batch of chains, and how one sweep moves their state. All methods run under `jit`.

    The state counts its own sweeps, so a process can be stopped and continued anywhere.
    """

    @property
    def is_bit_sliced(self) -> bool:
        """Say whether a step is nearly all bitwise logic, which decides how it is compiled."""
        return False

    def prepare(self, state: _State) -> Tree:
        """Compute the constants that all sweeps share, outside the loop."""
        return None

    def inputs(self, constants: Tree, state: _State) -> Tree:
        """Give the keys and parameters of the next sweep. A schedule belongs here."""
        return None

    @abc.abstractmethod
    def step(self, constants: Tree, state: _State, inputs: Tree) -> _State:
        """Make one sweep."""


def run_sweeps(
    process: Process[_State], blocks: Int[Array, ""] | None, state: _State, block_length: int
) -> _State:
    """Run `blocks` scans of `block_length` sweeps, or one scan if `blocks` is None.

    `blocks` may be traced, so that one program serves chunks of every length.
    """
    constants = process.prepare(state)

    # The inputs ride in the carry, which stops XLA from deriving them again at every site.
    def sweep(carry: tuple[_State, Tree], _: None) -> tuple[tuple[_State, Tree], None]:
        state = process.step(constants, *carry)
        return (state, process.inputs(constants, state)), None

    def block(_: int | Array, carry: tuple[_State, Tree]) -> tuple[_State, Tree]:
        return jax.lax.scan(sweep, carry, length=block_length)[0]

    initial = state, process.inputs(constants, state)
    final, _ = block(0, initial) if blocks is None else jax.lax.fori_loop(0, blocks, block, initial)
    return final


class Driver(Generic[_State]):
    """Advances one process under a budget.

    After a limit or Ctrl-C, `state` is that of the last chunk that finished, and `sweeps` counts
    the sweeps behind it.

    `updates` is the work of one sweep, which sizes the first chunk. The budget is charged `charge`
    for each sweep, and by default that same number. `process` may be replaced between calls by one
    of the same shapes, which needs no new program. `wide_vectors` asks a CPU for 512-bit code.
    """

    def __init__(
        self,
        process: Process[_State],
        state: Tree,
        budget: Budget,
        updates: int,
        *,
        charge: int | None = None,
        block_length: int = 1,
        wide_vectors: bool = True,
    ) -> None:
        self.process, self.state, self.sweeps = process, state, 0
        self.budget, self.block_length = budget, block_length
        self.charge = updates if charge is None else charge
        self._updates, self._wide_vectors = updates, wide_vectors
        self._chunk: Callable[..., Tree] | None = None

    def advance(self, sweeps: int | Array, until: Callable[[Tree], bool] | None = None) -> None:
        """Make this many sweeps, a multiple of `block_length`, or leave `budget.until_spent`.

        On the host it ends early once `until(state)` holds, so later sweeps must change nothing.
        """
        if is_staged(self.process, self.state, sweeps):
            self.state = self._trace(*((sweeps, 1) if is_traced(sweeps) else (None, int(sweeps))))
            return
        chex.assert_is_divisible(int(sweeps), self.block_length)
        end, cost = self.sweeps + int(sweeps), self.charge * self.block_length
        while self.sweeps < end and not (until and until(self.state)):
            self.compile()
            wanted = self._pacer.next_steps((end - self.sweeps) // self.block_length)
            blocks = self.budget.allow(wanted, cost)
            with self.budget.timing(blocks * cost):
                state = self._run_chunk(np.int32(blocks))
            self.state, self.sweeps = state, self.sweeps + blocks * self.block_length

    def for_each(self, phase: Callable[[int | Array], None], lengths: Sequence[int]) -> None:
        """Call `phase(length)` for each length. Under a trace, a scan compiles its sweep once."""
        if not is_staged(self.process, self.state):
            for length in lengths:
                phase(length)
        elif lengths:

            def scanned(state: Tree, length: Array) -> tuple[Tree, None]:
                self.state = state
                phase(length)
                return self.state, None

            self.state, _ = jax.lax.scan(scanned, self.state, jnp.array(lengths))

    def compile(self) -> None:
        """Build the program of a chunk, unless that has been done."""
        if self._chunk is None:
            self._chunk = self._compile_chunk()
            self._pacer = Pacer(self._updates * self.block_length, self.budget.placement.now)

    def _compile_chunk(self) -> Callable[..., Tree]:
        arguments = self.process, np.int32(1), self.state
        if not self._wide_vectors:
            return _jitted_run_sweeps.lower(*arguments, self.block_length).compile()
        program = outermost_jit(run_sweeps, ("block_length",), self.process.is_bit_sliced)
        return program.lower(*arguments, block_length=self.block_length).compile()

    def _run_chunk(self, blocks: np.int32) -> Tree:
        assert self._chunk is not None
        return jax.block_until_ready(self._chunk(self.process, blocks, self.state))

    def _trace(self, blocks: Tree, block_length: int) -> Tree:
        return _jitted_run_sweeps(self.process, blocks, self.state, block_length)


class ShardedDriver(Driver[_State]):
    """Advances a process whose shards never meet, on every core or on every device of a mesh.

    `state` is a list of stacks of shards. The functions that `start`, `update` and `reader` take
    are given the process and one shard, and must be module-level so that their programs are reused.
    `entries` is the size of the state, which says whether those are worth optimising.
    """

    def __init__(
        self,
        process: Process[_State],
        sharding: Sharding,
        placement: Placement,
        workers: int,
        budget: Budget,
        updates: int,
        *,
        entries: int | None = None,
        charge: int | None = None,
        block_length: int = 1,
    ) -> None:
        self.sharding, self._placement = sharding, placement
        self._stacks = placement.assign(sharding.shards, workers)
        self._is_staged = is_staged(process)
        self._one_pass = jit_one_pass(each_shard, entries or updates, _STATIC)
        self._readers: dict[Callable[..., Tree], Callable[..., Tree]] = {}
        each, charge = updates // min(workers, sharding.shards), charge or updates
        shared = self.replicate(process)
        super().__init__(shared, [], budget, each, charge=charge, block_length=block_length)

    @classmethod
    def over_chains(
        cls, process: Process[_State], chains: int, multiple: int, budget: Budget, updates: int
    ) -> "ShardedDriver[_State]":
        """Shard a flat batch at multiples of `multiple` chains, on the budget's devices."""
        workers = budget.placement.workers(updates)
        sharding = Sharding.cut((chains,), multiple, workers)
        return cls(process, sharding, budget.placement, workers, budget, updates)

    def replicate(self, tree: Tree) -> Tree:
        """Make a copy that every shard can read."""
        return tree if self._is_staged else self._placement.replicate(tree)

    def start(self, function: Callable[..., _State], *whole: Tree) -> None:
        """Set each shard's state to `function(process, *whole, shard number, sharding)`."""
        shared = self.process, *self.replicate(whole)
        self.state = [self._map(function, shared, each, self.sharding) for each in self._stacks]

    def update(self, function: Callable[..., _State]) -> None:
        """Replace each shard's state by `function(process, state)`."""
        self.state = [self._map(function, (self.process,), stack) for stack in self.state]

    def reader(self, function: Callable[..., Tree]) -> Callable[[], Tree]:
        """Compile `function(process, state)`, to be called later with no wait.

        The call gives the results of all shards as one stack, which `sharding.join` can join.
        """
        static = {"function": function, "mesh": self._placement.mesh, "once_per_shard": True}
        if self._is_staged:
            return lambda: each_shard((self.process,), self.state[0], **static)  # type: ignore[arg-type]
        if function not in self._readers:
            lowered = self._one_pass.lower((self.process,), self.state[0], **static)
            self._readers[function] = lowered.compile()
        program = self._readers[function]
        return lambda: self.fetch([program((self.process,), stack) for stack in self.state])

    def read(self, function: Callable[..., Tree], *shared: Tree) -> Tree:
        """Compute `function(process, *shared, state)` for every chain, and join it on the host."""
        stacks = [self._map(function, (self.process, *shared), each) for each in self.state]
        return jax.tree.map(self.sharding.join, self.fetch(stacks))

    def fetch(self, stacks: Sequence[Tree]) -> Tree:
        """Join the stacks into one, on the host."""
        return self._placement.fetch(stacks)

    def _map(
        self, function: Callable[..., Tree], shared: Tree, stack: Tree, *options: Hashable
    ) -> Tree:
        apply = each_shard if self._is_staged else self._one_pass
        return apply(shared, stack, function=function, mesh=self._placement.mesh, options=options)

    def _compile_chunk(self) -> Callable[..., Tree]:
        static = {"function": run_sweeps, "mesh": self._placement.mesh}
        arguments = (self.process, np.int32(1)), self.state[0]
        has_idle_cores = 2 * len(self._stacks) <= usable_cores()
        program = outermost_jit(each_shard, _STATIC, self.process.is_bit_sliced, has_idle_cores)
        return program.lower(*arguments, **static, options=(self.block_length,)).compile()

    def _run_chunk(self, blocks: np.int32) -> list[Tree]:
        assert self._chunk is not None
        return map_on_threads(functools.partial(self._chunk, (self.process, blocks)), self.state)

    def _trace(self, blocks: Tree, block_length: int) -> list[Tree]:
        shared = self.process, blocks
        return [self._map(run_sweeps, shared, stack, block_length) for stack in self.state]


def map_on_threads(program: Callable[[Tree], Tree], stacks: Sequence[Tree]) -> list[Tree]:
    """Apply a compiled program to all stacks at once, and wait for the results."""

    def finished(stack: Tree) -> Tree:
        return jax.block_until_ready(program(stack))

    if len(stacks) == 1:
        return [finished(stacks[0])]
    with ThreadPoolExecutor(len(stacks)) as pool:
        return list(pool.map(finished, stacks))


_jitted_run_sweeps = jax.jit(run_sweeps, static_argnames="block_length")
