"""RelMeanEst's doubling loop on the host, over one compiled chunk."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.partition.budget import Budget
from jaxmc.partition.means.rounds import Rounds
from jaxmc.sampling import host
from jaxmc.support.pytree import PyTree
from jaxmc.support.summation import Sum


class PairedChains(PyTree, abc.ABC):
    """Pairs of independent chains, and functions of them. Each pair's values fill one *slot*."""

    @abc.abstractmethod
    def stepper(self) -> Callable[[Any], tuple[Any, Float[Array, "slots 2"]]]:
        """The function from the state of all chains to their next state and its values."""

    def check(self, state: Any) -> None:
        """Raise, on the host, if the chains have shown an assumption to be false."""


class Traces:
    """Runs chains within a budget. For each slot it sums the block averages and their gaps."""

    def __init__(
        self, chains: PairedChains, state: Any, slots: int, step_cost: int, budget: Budget
    ) -> None:
        self.chains, self.state = chains, state
        self._step_cost, self._budget = step_cost, budget
        self._empty = Sum.zeros(slots, 2)
        self._sums, self._blocks = self._empty, 0
        one = np.int32(1)
        self._chunk = host.compiled(_run_blocks, chains, state, self._sums, one, one)

    def skip(self, steps: int) -> None:
        """Take unmeasured steps, and forget what was measured."""
        try:
            self.extend_to(self._blocks + steps, block_length=1)
        finally:
            self._sums, self._blocks = self._empty, 0

    def extend_to(self, blocks: int, block_length: int) -> None:
        """Run until every chain has made `blocks` blocks."""
        cost = self._step_cost * block_length
        pacer = host.Pacer(cost, self._budget.placement.now)
        while self._blocks < blocks:
            count = self._budget.allow(pacer.next_steps(blocks - self._blocks), cost)
            sizes = np.int32(count), np.int32(block_length)
            state, sums = self._chunk(self.chains, self.state, self._sums, *sizes)
            jax.block_until_ready(sums)
            self.state, self._sums, self._blocks = state, sums, self._blocks + count
            self.chains.check(self.state)

    def run_rounds(self, functions: Sequence[Rounds], slots: np.ndarray, block_length: int) -> None:
        """Finish all `functions` on one clock. Row i of `slots` lists the pairs of function i."""
        waiting = [index for index, rounds in enumerate(functions) if not rounds.finished]
        while waiting:
            due = min(functions[index].blocks_needed for index in waiting)
            self.extend_to(due, block_length)
            means, variances = self.moments(slots)
            for index in waiting:
                while not functions[index].finished and functions[index].blocks_needed == due:
                    functions[index].test(means[index], variances[index])
            waiting = [index for index in waiting if not functions[index].finished]
            self._budget.report(f"{len(waiting)} of {len(functions)} means to go")

    @property
    def blocks(self) -> int:
        return self._blocks

    def moments(self, slots: np.ndarray) -> np.ndarray:
        """For each row of `slots`: the mean of the blocks, and their variance from the pairs."""
        return self._sums.on_host()[slots].mean(axis=1).T / self._blocks


def _run_blocks(
    chains: PairedChains, state: Any, sums: Sum, blocks: Array, block_length: Array
) -> tuple[Any, Sum]:
    step = chains.stepper()
    zeros = jnp.zeros_like(sums.total)

    def add_step(_: Array, carry: tuple[Any, Sum]) -> tuple[Any, Sum]:
        state, values = step(carry[0])
        return state, carry[1].add(values)

    def add_block(_: Array, carry: tuple[Any, Sum]) -> tuple[Any, Sum]:
        state, block = jax.lax.fori_loop(0, block_length, add_step, (carry[0], Sum(zeros, zeros)))
        first, second = (block.total / block_length).T
        return state, carry[1].add(jnp.stack([first + second, (first - second) ** 2], axis=1) / 2)

    return jax.lax.fori_loop(0, blocks, add_block, (state, sums))
