"""Host loops that take a batch of chains along a schedule, over one compiled chunk."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key, UInt32

from jaxmc.kernels.paths import Mover
from jaxmc.kernels.random_bits import Clock
from jaxmc.partition.budget import Budget
from jaxmc.partition.request import fresh_seed
from jaxmc.sampling import host
from jaxmc.support.summation import Sum

_CHUNK_ROWS = 512


class Part(NamedTuple):
    """The chains of one host thread."""

    numbers: UInt32[Array, " chains"]
    clock: Clock
    state: Any
    log_weight: Sum


class Walker:
    """Moves batches of `chains` chains, a multiple of the kernel's, on all cores."""

    def __init__(
        self, mover: Mover, chains: int, copies: int, random: np.random.Generator, budget: Budget
    ) -> None:
        size = mover.model.size - len(mover.model.observed)
        count, each = host.split_chains(chains, mover.kernel.chain_multiple, copies * size)
        if count * each != chains:
            count = 1 << count.bit_length() - 1
        self.chains, self.sweep_cost = chains, copies * size * chains
        self._numbers = np.arange(chains, dtype=np.uint32).reshape(count, -1)
        self._mover, self._on_device = mover, jax.device_put(mover)
        self._random, self._budget = random, budget
        self._pacer = host.Pacer(self.sweep_cost / count)
        self._chunk: Any = None

    def begin(self, start: Callable[..., Any], *per_chain: np.ndarray) -> list[Part]:
        """A batch on fresh random bits. `start(mover, keys, *per_chain)` gives a part's state."""
        seed = fresh_seed(self._random)
        begin = host.jit_one_pass(_begin, self.sweep_cost, ("start",))
        return [
            begin(
                self._on_device, seed, numbers, [each[numbers] for each in per_chain], start=start
            )
            for numbers in self._numbers
        ]

    def walk(self, parts: list[Part], betas: np.ndarray) -> list[Part]:
        """One sweep from each of `betas` to the next."""
        for first in range(0, len(betas) - 1, _CHUNK_ROWS):
            stretch = betas[first : first + _CHUNK_ROWS + 1]
            rows = jax.tree.map(_padded, self._mover.rows(stretch[:-1], stretch[1:]))
            parts = self._walk_rows(parts, jax.device_put(rows), len(stretch) - 1)
        return parts

    def stay(self, parts: list[Part], beta: float, sweeps: int) -> list[Part]:
        return self.walk(parts, np.broadcast_to(beta, sweeps + 1))

    def read(self, parts: list[Part], reader: Callable[..., Any], *shared: Any) -> Any:
        """`reader(mover, state, *shared)` for every part, joined along the chains on the host."""
        compiled = host.jit_one_pass(reader, self.sweep_cost)
        pieces = [compiled(self._on_device, part.state, *shared) for part in parts]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *pieces)

    def _walk_rows(self, parts: list[Part], rows: Any, count: int) -> list[Part]:
        done = 0
        while done < count:
            steps = self._budget.allow(self._pacer.next_steps(count - done), self.sweep_cost)
            arguments = (self._on_device, rows, np.array([done, done + steps], np.int32))
            if self._chunk is None:
                self._chunk = host.compiled(_walk, *arguments, parts[0])
            began = time.perf_counter()
            parts = host.map_parts(functools.partial(self._chunk, *arguments), parts)
            self._budget.record_pace(steps * self.sweep_cost, time.perf_counter() - began)
            done += steps
        return parts


def log_weights(parts: list[Part]) -> Float[np.ndarray, " chains"]:
    return np.concatenate([part.log_weight.on_host() for part in parts])


def _padded(rows: np.ndarray) -> np.ndarray:
    return np.pad(rows, [(0, _CHUNK_ROWS - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def _begin(mover: Mover, seed: Array, numbers: Array, per_chain: list[Array], start: Any) -> Part:
    clock = Clock.at_start(seed)
    state = start(mover, clock.keys(numbers), *per_chain)
    return Part(numbers, clock.tick(), state, Sum.zeros(len(numbers)))


def _walk(mover: Mover, rows: Any, span: Array, part: Part) -> Part:
    sweep = mover.stepper(len(part.numbers))

    # Both ride in the carry, which stops XLA from deriving them again at every site.
    def inputs(index: Array, clock: Clock) -> tuple[Key[Array, " chains"], Any]:
        row = jax.tree.map(lambda table: table[jnp.minimum(index, _CHUNK_ROWS - 1)], rows)
        return clock.keys(part.numbers), row

    def step(index: Array, carry: Any) -> Any:
        (numbers, clock, state, log_weight), (keys, row) = carry
        state, gain = sweep(keys, row, state)
        clock = clock.tick()
        return Part(numbers, clock, state, log_weight.add(gain)), inputs(index + 1, clock)

    return jax.lax.fori_loop(span[0], span[1], step, (part, inputs(span[0], part.clock)))[0]
