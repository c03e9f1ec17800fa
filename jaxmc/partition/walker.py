"""Host loops that take a batch of chains along a schedule, over one compiled chunk."""

import functools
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
from jaxmc.sampling.layout import Layout
from jaxmc.sampling.placement import each_unit, once_for_each_unit
from jaxmc.support.summation import Sum

_CHUNK_ROWS = 512


class Part(NamedTuple):
    """The chains of one unit, or a stack of units."""

    numbers: UInt32[Array, " chains"]
    clock: Clock
    state: Any
    log_weight: Sum


class Walker:
    """Moves batches of `chains` chains, a multiple of the kernel's, on all cores or devices."""

    def __init__(
        self, mover: Mover, chains: int, copies: int, random: np.random.Generator, budget: Budget
    ) -> None:
        size = mover.model.size - len(mover.model.observed)
        self.chains, self.sweep_cost = chains, copies * size * chains
        self._placement, self._random, self._budget = budget.placement, random, budget
        workers = self._placement.workers(self.sweep_cost)
        self._layout = Layout.cut((chains,), None, 1, mover.kernel.chain_multiple, workers)
        self._units = self._placement.deal(self._layout.units, workers)
        self._mover, self._on_device = mover, self._placement.share(mover)
        self._pacer = host.Pacer(self.sweep_cost / self._layout.units, self._placement.now)
        self._chunk: Any = None

    def begin(self, start: Callable[..., Any], *per_chain: np.ndarray) -> list[Part]:
        """A batch on fresh random bits. `start(mover, keys, *per_chain)` gives a part's state."""
        shared = self._on_device, fresh_seed(self._random), per_chain
        return [self._once(_begin, shared, units, self._layout, start) for units in self._units]

    def walk(self, parts: list[Part], betas: np.ndarray) -> list[Part]:
        """One sweep from each of `betas` to the next."""
        for first in range(0, len(betas) - 1, _CHUNK_ROWS):
            stretch = betas[first : first + _CHUNK_ROWS + 1]
            rows = jax.tree.map(_padded, self._mover.rows(stretch[:-1], stretch[1:]))
            parts = self._walk_rows(parts, self._placement.share(rows), len(stretch) - 1)
        return parts

    def stay(self, parts: list[Part], beta: float, sweeps: int) -> list[Part]:
        return self.walk(parts, np.broadcast_to(beta, sweeps + 1))

    def read(self, parts: list[Part], reader: Callable[..., Any], *shared: Any) -> Any:
        """`reader(mover, state, *shared)` for every part, joined along the chains on the host."""
        given = self._on_device, shared
        return self._joined([self._once(_read, given, part.state, reader) for part in parts])

    def log_weights(self, parts: list[Part]) -> Float[np.ndarray, " chains"]:
        return self._joined([part.log_weight for part in parts]).on_host()

    def _joined(self, stacks: list[Any]) -> Any:
        return jax.tree.map(self._layout.join, self._placement.fetch(stacks))

    def _once(self, function: Any, shared: tuple[Any, ...], part: Any, *options: Any) -> Any:
        program, mesh = once_for_each_unit(self.sweep_cost), self._placement.mesh
        return program(shared, part, function=function, mesh=mesh, options=options)

    def _walk_rows(self, parts: list[Part], rows: Any, count: int) -> list[Part]:
        done = 0
        while done < count:
            steps = self._budget.allow(self._pacer.next_steps(count - done), self.sweep_cost)
            arguments = (self._on_device, rows, np.array([done, done + steps], np.int32))
            if self._chunk is None:
                static = {"function": _walk, "mesh": self._placement.mesh}
                self._chunk = host.compiled(each_unit, arguments, parts[0], **static)
            began = self._placement.now()
            parts = host.map_parts(functools.partial(self._chunk, arguments), parts)
            self._budget.record_pace(steps * self.sweep_cost, self._placement.now() - began)
            done += steps
        return parts


def _padded(rows: np.ndarray) -> np.ndarray:
    return np.pad(rows, [(0, _CHUNK_ROWS - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def _read(mover: Mover, shared: tuple[Any, ...], state: Any, reader: Callable[..., Any]) -> Any:
    return reader(mover, state, *shared)


def _begin(
    mover: Mover, seed: Array, per_chain: tuple[Array, ...], unit: Array, layout: Layout, start: Any
) -> Part:
    clock, numbers = Clock.at_start(seed), layout.numbers(unit)
    state = start(mover, clock.keys(numbers), *(layout.take(each, unit) for each in per_chain))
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
