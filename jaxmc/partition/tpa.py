"""The Tootsie Pop algorithm (Huber and Schott) in Kolmogorov's form TPA(k, d), and its chains.

One run starts at 0 and repeats: draw an energy H at the present position, and add Exp(1) / H to it.
Every d-th point of k runs makes a schedule from 0 to 1, as a share of the target beta.

All temperatures run in one flat batch. Index arrays say which chain does what, so one program
serves TPA, every estimator, and schedules of any length.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.random_bits import SweepCounter, fresh_seed
from jaxmc.kernels.select import select_kernel
from jaxmc.models import Model
from jaxmc.partition.interval import EnergyRange
from jaxmc.partition.relative_mean import BlockAverages, PairedChains
from jaxmc.runtime.budget import Budget
from jaxmc.runtime.loop import Count
from jaxmc.runtime.sharding import Placement, ShardedKernel
from jaxmc.sampling.state import hot_start
from jaxmc.support.pytree import AnyArray, Tree

THINNING = 64
_POINTS_PER_LOG_RANGE = 3.577


def run_count(energies: EnergyRange) -> int:
    """Give Kolmogorov's k. In units of a typical factor, H runs from 1 to terms + 1."""
    return math.floor(THINNING * _POINTS_PER_LOG_RANGE * math.log(energies.terms + 1))


def shifted(energy: np.ndarray | float, energies: EnergyRange) -> np.ndarray:
    """Shift beta E to start at one typical factor's range, since TPA needs it positive."""
    return np.clip(energy - energies.lowest, 0, energies.width) + energies.width / energies.terms


def largest_drop(energies: EnergyRange) -> float:
    """Bound ln Z(0) - ln Z for the shifted energy, whose mean only falls on the way."""
    return float(shifted(energies.uniform_mean, energies))


def expected_length(energies: EnergyRange) -> int:
    """Forecast the number of steps in the schedule. It errs high."""
    return 1 + math.ceil(run_count(energies) * largest_drop(energies) / THINNING)


def expected_rounds(energies: EnergyRange) -> int:
    """Forecast the points of the longest run, since each run's points are Poisson."""
    mean = largest_drop(energies)
    # The quantile is NaN for an astronomical mean.
    return 1 + math.ceil(np.fmax(special.pdtrik(1 - 1 / run_count(energies), mean), mean))


def tpa_points(
    random: np.random.Generator, draw: Callable[[np.ndarray], np.ndarray], runs: int
) -> np.ndarray:
    """Collect the sorted points of all runs. `draw` gives a positive energy at each position."""
    positions, points = np.zeros(runs), []
    while (positions < 1).any():
        positions = positions + random.exponential(size=runs) / draw(np.minimum(positions, 1))
        points.append(positions[positions < 1])
    return np.sort(np.concatenate(points))


def thinned_schedule(random: np.random.Generator, points: np.ndarray) -> np.ndarray:
    """Keep every d-th point from a uniform offset, and add both ends."""
    return np.concatenate([[0.0], points[random.integers(THINNING) :: THINNING], [1.0]])


class ProductState(NamedTuple):
    encoded: Tree
    counter: SweepCounter
    energy: Float[Array, " chains"]


class ProductChains(PairedChains[ProductState]):
    """Chains 2p and 2p + 1 are a pair. Slots hold the products of f, then the products of g.

    With the energy scaled to u in [0, 1], a pair's f is exp(-slopes[0] u) and its g is
    exp(-slopes[1] (1 - u)). Pairs of the same `group` are multiplied together.
    """

    model: Model
    kernel: Kernel
    energy_ends: Float[AnyArray, " 2"]
    beta: Float[AnyArray, " chains"]
    slopes: Float[AnyArray, "2 pairs"]
    group: Int[AnyArray, " pairs"]
    parameters: Tree = None
    """The kernel's, if the host can compute them."""

    @classmethod
    def idle(
        cls, model: Model, kernel: Kernel, beta: float, energies: EnergyRange, count: int
    ) -> Self:
        """Make this many chains, all at beta = 0 and in no product."""
        ends, pairs = np.array([energies.lowest, energies.highest]) / beta, count // 2
        groups = np.arange(pairs, dtype=np.int32)
        return cls(model, kernel, ends, np.zeros(count), np.zeros((2, pairs)), groups).at(
            np.zeros(count)
        )

    def at(self, betas: np.ndarray) -> Self:
        """Put the first chains at these betas, and the rest at 0."""
        beta = np.pad(betas, (0, len(self.beta) - len(betas)))
        parameters = self.kernel._prepare_on_host(self.model, beta)
        return dataclasses.replace(self, beta=beta, parameters=parameters)

    def along(
        self, betas: np.ndarray, spans: np.ndarray, multiplied: bool
    ) -> tuple[Self, np.ndarray]:
        """Place the chains on a schedule, and list the slots of each f and then of each g.

        `spans` is the range of ln f, and of ln g, at each step. A chain serves both the f of the
        step above it and the g of the step below: only factors of one product must be independent.
        """
        pairs, rungs = len(self.group), len(betas)
        copy, rung = np.divmod(np.arange(pairs, dtype=np.int32), rungs)
        slopes = np.stack([np.pad(spans, (0, 1))[rung], np.pad(spans, (1, 0))[rung]])
        group = copy if multiplied else np.arange(pairs, dtype=np.int32)
        slots = group[: pairs - pairs % rungs].reshape(-1, rungs).T
        f_slots, g_slots = (slots[:1], slots[:1]) if multiplied else (slots[:-1], slots[1:])
        placed = dataclasses.replace(self, slopes=slopes, group=group).at(betas[rung].repeat(2))
        return placed, np.concatenate([f_slots, pairs + g_slots])

    @jax.jit
    def init(self, counter: SweepCounter, spins: Array | None = None) -> ProductState:
        """Start from these configurations, or else uniformly on the counter's random bits."""
        if spins is None:
            spins = self.model.clamp(hot_start(self.model, counter.keys(self._numbers)))
            counter = counter.tick()
        return ProductState(
            self.kernel.encode(self.model, spins), counter, jnp.zeros(len(self.beta))
        )

    @jax.jit
    def spins(self, state: ProductState) -> Array:
        """Decode each chain's configuration."""
        return self.kernel.decode(self.model, state.encoded)

    def prepare(self, state: ProductState) -> Tree:
        return self.parameters or self.kernel.prepare(self.model, jnp.asarray(self.beta))

    def inputs(self, constants: Tree, state: ProductState, ahead: Count) -> Array:
        return state.counter.tick(ahead).keys(self._numbers)

    def step(
        self, constants: Tree, state: ProductState, inputs: Array
    ) -> tuple[ProductState, None]:
        encoded = self.kernel.sweep(inputs, constants, state.encoded)
        energy, _ = self.kernel.measure(self.model, constants, encoded)
        return ProductState(encoded, state.counter, energy.astype(float)), None

    def tally(self, state: ProductState, records: None, sweeps: Count) -> ProductState:
        return state._replace(counter=state.counter.tick(sweeps))

    def values(self, state: ProductState) -> Array:
        lowest, highest = self.energy_ends
        scaled = jnp.clip((state.energy - lowest) / (highest - lowest), 0, 1).reshape(-1, 2)
        logs = -self.slopes[..., None] * jnp.stack([scaled, 1 - scaled])
        products = jax.vmap(lambda log: jax.ops.segment_sum(log, self.group, len(log)))(logs)
        return jnp.exp(products).reshape(-1, 2)

    @property
    def _numbers(self) -> Array:
        return jnp.arange(len(self.beta), dtype=jnp.uint32)


class PairedProblem(NamedTuple):
    model: Model
    beta: float
    energies: EnergyRange
    placement: Placement = Placement()

    @property
    def free_variables(self) -> int:
        return self.model.size - len(self.model.observed)

    def batch_size(self, rungs: int) -> int:
        """Choose a power of two that holds TPA's runs and a pair on each rung."""
        return 1 << (max(run_count(self.energies), 2 * rungs) - 1).bit_length()

    def idle_chains(self, rungs: int) -> ProductChains:
        """Make a batch of heat-bath chains that is large enough for this many rungs."""
        count = self.batch_size(rungs)
        kernel = ShardedKernel.over(self.placement, select_kernel(self.model), count)
        return ProductChains.idle(self.model, kernel, self.beta, self.energies, count)

    def started(
        self, chains: ProductChains, random: np.random.Generator, budget: Budget
    ) -> BlockAverages:
        """Start the chains uniformly, on fresh random bits."""
        count, state = len(chains.beta), chains.init(SweepCounter.at_start(fresh_seed(random)))
        return BlockAverages(chains, state, count, count * self.free_variables, budget)


class Draws:
    """Each draw runs a chain for `sweeps` sweeps at its position, a share of the target beta."""

    def __init__(
        self, problem: PairedProblem, sweeps: int, random: np.random.Generator, budget: Budget
    ) -> None:
        self._problem, self._sweeps, self._random = problem, sweeps, random
        self._chains = problem.idle_chains(rungs=1)
        self._running = problem.started(self._chains, random, budget)

    def energies(self, positions: np.ndarray) -> np.ndarray:
        """Compute the target beta times the energy of a draw at each position."""
        beta, batch, found = self._problem.beta, len(self._chains.beta), []
        for first in range(0, len(positions), batch):
            placed = self._chains.at(beta * positions[first : first + batch])
            self._running.burn_in(self._sweeps, placed)
            found.append(np.asarray(self._running.state.energy, np.float64))
        return beta * np.concatenate(found)[: len(positions)]

    def schedule(self) -> np.ndarray:
        """Run TPA, with all of its runs in one batch."""
        energies = self._problem.energies

        def draw(positions: np.ndarray) -> np.ndarray:
            return shifted(self.energies(positions), energies)

        points = tpa_points(self._random, draw, run_count(energies))
        return thinned_schedule(self._random, points)
