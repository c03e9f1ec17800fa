"""Annealed importance sampling (Neal, 2001): paths along a schedule of betas, and their weights.

A forward path starts uniformly at beta = 0, and its weight has the mean Z(beta) / Z(0) however
badly the chain mixes. A reverse path starts from a draw at beta, and its weight has the mean
Z(0) / Z(beta). Such a draw comes from the heat bath, by coalescence or by a proved burn-in.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxmc.kernels.base import AnnealingSweep, Kernel
from jaxmc.kernels.random_bits import SweepCounter, fresh_seed
from jaxmc.models import Model
from jaxmc.partition.mixing import Coalescence, Mixing
from jaxmc.runtime.budget import Budget
from jaxmc.runtime.checkpoint import Arrays
from jaxmc.runtime.loop import BLOCK_LENGTH, Count, Process, ShardedDriver
from jaxmc.runtime.sharding import Sharding
from jaxmc.sampling.state import hot_start
from jaxmc.support.pytree import AnyArray, Tree
from jaxmc.support.summation import Sum

Conversion: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""From configurations of the heat bath's model to those of the paths' model."""

# A schedule goes to the device this many steps at a time, so that one program serves all lengths.
_STEPS_AT_ONCE = 5 * BLOCK_LENGTH
_FIRST_PROBE_SWEEPS = 256
_APART_PER_GOAL = 0.02


class PathState(NamedTuple):
    numbers: UInt32[Array, " chains"]
    counter: SweepCounter
    encoded: Tree
    log_weight: Sum


class Annealing(Process[PathState]):
    """Paths that all follow `schedule`, whose first step is that of sweep number `first_sweep`."""

    model: Model
    kernel: Kernel
    schedule: Tree
    first_sweep: UInt32[AnyArray, ""]

    def init(self, seed: Array, spins: Array | None, shard: Array, sharding: Sharding) -> PathState:
        """Start a shard's paths from these spins, or uniformly, with the weight 1."""
        counter, numbers = SweepCounter.at_start(seed), sharding.numbers(shard)
        if spins is None:
            own = self.model.clamp(hot_start(self.model, counter.keys(numbers)))
        else:
            own = sharding.take(spins, shard)
        encoded = self.kernel.encode(self.model, own)
        return PathState(numbers, counter.tick(), encoded, Sum.zeros(len(numbers)))

    def prepare(self, state: PathState) -> AnnealingSweep:
        return self.kernel._annealing_sweep(self.model, len(state.numbers))

    def inputs(
        self, constants: AnnealingSweep, state: PathState, ahead: Count
    ) -> tuple[Array, Tree]:
        counter = state.counter.tick(ahead)
        index = jnp.minimum(counter.sweep - self.first_sweep, _STEPS_AT_ONCE - 1)
        return counter.keys(state.numbers), jax.tree.map(lambda x: x[index], self.schedule)

    def step(
        self, constants: AnnealingSweep, state: PathState, inputs: tuple[Array, Tree]
    ) -> tuple[PathState, None]:
        encoded, increment = constants(*inputs, state.encoded)
        chex.assert_equal_shape([increment, state.numbers])
        # The rounding allowance is for a compensated sum of each sweep's increment.
        return state._replace(encoded=encoded, log_weight=state.log_weight.add(increment)), None

    def tally(self, state: PathState, records: None, sweeps: Count) -> PathState:
        return state._replace(counter=state.counter.tick(sweeps))

    def spins(self, state: PathState) -> Array:
        """Decode each path's configuration."""
        return self.kernel.decode(self.model, state.encoded)

    def energies(self, hard: Model | None, state: PathState) -> Float[Array, " chains"]:
        """Measure each path's energy, in the model with its zeros if `hard` is that model."""
        if hard is not None:
            return hard.energy(self.model.states_of(self.spins(state)))
        parameters = self.kernel.prepare(self.model, jnp.zeros(len(state.numbers)))
        return self.kernel.measure(self.model, parameters, state.encoded)[0]


class Paths:
    """One batch of annealing paths at a time, on every core or device."""

    def __init__(
        self, model: Model, kernel: Kernel, count: int, random: np.random.Generator, budget: Budget
    ) -> None:
        self.model, self.kernel, self.count, self._random = model, kernel, count, random
        self.sweep_cost = count * (model.size - len(model.observed))
        process = Annealing(model, kernel, self._tabulated(np.zeros(2)), np.zeros((), np.uint32))
        self._driver = ShardedDriver.over_chains(
            process, count, kernel.chain_multiple, budget, self.sweep_cost
        )

    def start(self, spins: np.ndarray | None = None) -> None:
        """Start a new batch on fresh random bits, from these configurations or uniformly."""
        self._driver.start(Annealing.init, fresh_seed(self._random), spins)
        self._driver.sweeps = 1

    def anneal(self, betas: np.ndarray) -> None:
        """Make one sweep from each of `betas` to the next."""
        driver = self._driver
        for first in range(0, len(betas) - 1, _STEPS_AT_ONCE):
            stretch = betas[first : first + _STEPS_AT_ONCE + 1]
            tables = self._tabulated(stretch), np.uint32(driver.sweeps % 2**32)
            # One device takes host arrays sooner than it takes a copy of them.
            schedule, sweep = driver.replicate(tables) if driver.budget.mesh else tables
            driver.process = dataclasses.replace(
                driver.process, schedule=schedule, first_sweep=sweep
            )  # type: ignore[call-arg]
            driver.advance(len(stretch) - 1, wait=first + len(stretch) == len(betas))

    def log_weights(self) -> Float[np.ndarray, " paths"]:
        """Fetch the log weights, in float64."""
        stacks = self._driver.fetch([stack.log_weight for stack in self._driver.state])
        return jax.tree.map(self._driver.sharding.join, stacks).on_host()

    def energies(self, hard: Model | None) -> Float[np.ndarray, " paths"]:
        """Fetch `Annealing.energies`."""
        return self._driver.read(Annealing.energies, self._driver.replicate(hard)).astype(float)

    def spins(self) -> np.ndarray:
        """Fetch the configurations."""
        return self._driver.read(Annealing.spins)

    def _tabulated(self, betas: np.ndarray) -> Tree:
        def padded(table: np.ndarray) -> np.ndarray:
            return np.pad(table, [(0, _STEPS_AT_ONCE - len(table))] + [(0, 0)] * (table.ndim - 1))

        return jax.tree.map(
            padded, self.kernel._annealing_schedule(self.model, betas[:-1], betas[1:])
        )


class ReverseStarts(abc.ABC):
    """Draws at one beta whose flaws are accounted for.

    `usable_share` is the share of the last batch that gave a draw.
    """

    usable_share = 1.0
    is_ready = True

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """Count the spin updates of the next `start`."""

    @abc.abstractmethod
    def start(self, paths: Paths) -> Bool[np.ndarray, " paths"]:
        """Start a batch of paths, and say which of them count. The others have the weight 0."""

    @abc.abstractmethod
    def to_arrays(self) -> Arrays:
        """Give what a checkpoint keeps."""

    @abc.abstractmethod
    def restore(self, arrays: Arrays) -> None:
        """Go on from `to_arrays`."""


class CoalescedStarts(ReverseStarts):
    """A stationary chain lies between the bounds, so where they have met they are its state.

    The time is fixed beforehand: a start at the moment of meeting, or a retry, would be biased.
    """

    def __init__(self, chains: Coalescence, convert: Conversion, beta: float, goal: float) -> None:
        self._chains, self._convert = chains, convert
        self._beta, self._apart = beta, _APART_PER_GOAL * goal
        self.is_ready, self.sweeps, self.failed_sweeps = False, _FIRST_PROBE_SWEEPS, 0
        self.sweep_cost = chains.sweep_cost

    @property
    def cost(self) -> int:
        return self.sweeps * self.sweep_cost

    def tune(self, sweeps: int) -> None:
        """Set the coupling time, if a pilot's chains all meet within `sweeps`."""
        times = self._chains.probe(self._beta, sweeps)
        if times is None:
            self.failed_sweeps, self.sweeps = sweeps, 4 * sweeps
        else:
            self.is_ready, self.sweeps = True, times.sweeps_for(self._apart)

    def start(self, paths: Paths) -> Bool[np.ndarray, " paths"]:
        spins, met = self._chains.run(self._beta, self.sweeps)
        self.usable_share = float(met.mean())
        if not met.all():
            self.sweeps = math.ceil(1.25 * self.sweeps)
        paths.start(self._convert(spins))
        return met

    def to_arrays(self) -> Arrays:
        counts = np.array([self.is_ready, self.sweeps, self.failed_sweeps])
        return {"coalescence": counts, "usable_share": np.array(self.usable_share)}

    def restore(self, arrays: Arrays) -> None:
        is_ready, self.sweeps, self.failed_sweeps = arrays["coalescence"].tolist()
        self.is_ready, self.usable_share = bool(is_ready), float(arrays["usable_share"])


class BurntInStarts(ReverseStarts):
    """Batch j is within delta / (j (j + 1)) of exact draws, so all together are within delta."""

    def __init__(
        self, heat_bath: Paths, convert: Conversion, mixing: Mixing, beta: float, delta: float
    ) -> None:
        self._heat_bath, self._convert = heat_bath, convert
        self._mixing, self._beta, self._delta = mixing, beta, delta
        self._batch = 1

    @property
    def cost(self) -> int:
        return self._sweeps * self._heat_bath.sweep_cost

    def start(self, paths: Paths) -> Bool[np.ndarray, " paths"]:
        self._heat_bath.start()
        self._heat_bath.anneal(np.broadcast_to(self._beta, self._sweeps + 1))
        if paths is not self._heat_bath:
            paths.start(self._convert(self._heat_bath.spins()))
        self._batch += 1
        return np.ones(paths.count, bool)

    def to_arrays(self) -> Arrays:
        return {"burn_ins": np.array(self._batch)}

    def restore(self, arrays: Arrays) -> None:
        self._batch = int(arrays["burn_ins"])

    @property
    def _sweeps(self) -> int:
        share = self._batch * (self._batch + 1) * self._heat_bath.count
        return self._mixing.burn_in(self._delta / share)
