"""Persistent chains on the sweep kernels, and the statistics that a likelihood's gradient needs.

The likelihood's gradient from persistent chains (Younes; Tieleman).

Whether the model's moments match the data's, judged by more sweeps with the vector held still.

During the descent the mean gradient is small by construction, and moving weights stir chains that
would be stuck at any fixed ones. So neither can be judged there.
"""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32
from scipy import special

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.random_bits import SweepCounter
from jaxmc.kernels.select import select_kernel
from jaxmc.learning.examples import energies
from jaxmc.learning.parameters import Parameters, Vector, entry_count, with_entries
from jaxmc.learning.result import Problem
from jaxmc.models import Model
from jaxmc.sampling.diagnostics import LARGEST_R_HAT
from jaxmc.sampling.state import hot_start
from jaxmc.sampling.tempering import KernelLike, Tempering
from jaxmc.support.pytree import PyTree, static
from jaxmc.support.results import flags

# The check compares this many groups of chains, so its memory does not grow with their number.
GROUPS = 32
Spins = Int[Array, " chains *shape"]
_FEWEST_STEPS = 50
_FALSE_ALARM_RATE = 1e-3


class Chains(PyTree):
    """How to run the chains of a model whose parameters change at every step."""

    kernel: Kernel
    count: int = static()
    sweeps: int = static()

    @classmethod
    def of(cls, model: Model, choice: KernelLike, count: int, sweeps: int) -> Self:
        if isinstance(choice, Tempering):
            raise ValueError('kernel must move one chain at a time: fit cannot use "tempering"')
        # The start may suit a kernel that the learnt values will not, as equal couplings do.
        generic = with_entries(model, np.linspace(1, 2, entry_count(model)))
        kernel = select_kernel(generic, choice)
        multiple = math.lcm(GROUPS, kernel.chain_multiple)
        return cls(kernel, math.ceil(count / multiple) * multiple, sweeps)

    def advance(
        self, model: Model, spins: Spins, clock: SweepCounter
    ) -> tuple[Spins, SweepCounter]:
        kernel, chains = self.kernel, jnp.arange(self.count, dtype=jnp.uint32)
        prepared = kernel.prepare(model, jnp.ones(self.count))

        def sweep(_: int, carry: tuple[Any, SweepCounter]) -> tuple[Any, SweepCounter]:
            state, clock = carry
            return kernel.sweep(clock.keys(chains), prepared, state), clock.tick()

        state, clock = jax.lax.fori_loop(
            0, self.sweeps, sweep, (kernel.encode(model, spins), clock)
        )
        return kernel.decode(model, state).astype(spins.dtype), clock


@jax.jit
def mean_statistics(parameters: Parameters, spins: Spins) -> Vector:
    """The mean of what each parameter multiplies in -E, which is linear in them."""

    def total(vector: Vector) -> Array:
        return -energies(parameters.model(vector), spins).sum()

    # Whole numbers add up exactly, so the division comes last.
    return jax.grad(total)(jnp.zeros(parameters.count)) / len(spins)


class Memory(NamedTuple):
    """What passes from step to step: the chains, and the range of their statistics so far."""

    spins: Spins
    clock: SweepCounter
    lowest: Vector
    highest: Vector

    def having_seen(self, statistics: Float[Array, "rows parameters"]) -> "Memory":
        lowest = jnp.minimum(self.lowest, statistics.min(axis=0))
        highest = jnp.maximum(self.highest, statistics.max(axis=0))
        return self._replace(lowest=lowest, highest=highest)


class Likelihood(PyTree):
    parameters: Parameters
    chains: Chains
    examples: Spins
    target: Vector
    """The data's mean statistics."""
    penalty: Float[Array, ""]
    """Each example's share of `l2`."""

    @classmethod
    def of(cls, parameters: Parameters, chains: Chains, spins: Spins, l2: Array) -> Self:
        return cls(parameters, chains, spins, mean_statistics(parameters, spins), l2 / len(spins))

    def begin(self, seed: UInt32[Array, " 2"]) -> Memory:
        """The chains start from examples, which no zero forbids."""
        rows = np.arange(self.chains.count) * len(self.examples) // self.chains.count
        unseen = jnp.full_like(self.target, jnp.inf)
        return Memory(self.examples[rows], SweepCounter.at_start(seed), unseen, -unseen)

    def advance(self, vector: Vector, memory: Memory) -> Memory:
        model = self.parameters.model(vector)
        spins, clock = self.chains.advance(model, memory.spins, memory.clock)
        return memory._replace(spins=spins, clock=clock)

    def gradient(self, vector: Vector, statistics: Vector) -> Vector:
        """Of minus the log likelihood of an example, given the model's mean statistics."""
        return statistics - self.target + self.penalty * vector

    def estimate(self, vector: Vector, memory: Memory) -> Any:
        """No loss, since log Z is unknown; the gradient; and the next memory."""
        memory = self.advance(vector, memory)
        statistics = mean_statistics(self.parameters, memory.spins)
        return None, self.gradient(vector, statistics), memory.having_seen(statistics[None])


class _Moments(NamedTuple):
    """Welford's running mean and variance, over time, of each group's statistics."""

    mean: Float[Array, "groups parameters"]
    variance: Float[Array, "groups parameters"]

    def add(self, value: Array, count: Array) -> "_Moments":
        """A count of 1 starts afresh."""
        mean = self.mean + (value - self.mean) / count
        square = jnp.where(count > 1, (value - self.mean) * (value - mean), 0)
        return _Moments(mean, self.variance + (square - self.variance) / count)


@functools.partial(jax.jit, static_argnames="steps")
def check_moments(
    objective: Likelihood,
    vector: Vector,
    memory: Memory,
    runaway: Vector,
    tolerance: float,
    steps: int,
) -> Int[Array, ""]:
    """`steps` is the descent's length, and `runaway` a direction that may separate the data."""
    parameters, chains, target = objective.parameters, objective.chains, objective.target
    length, averaged = max(steps // 4, _FEWEST_STEPS), steps - steps // 2
    memory, groups, reach = _watch(objective, vector, memory, runaway, length)
    within, between = groups.variance.mean(axis=0), groups.mean.var(axis=0, ddof=1)
    rounding = 32 * jnp.finfo(vector.dtype).eps * (1 + jnp.abs(target))
    stuck = between > (LARGEST_R_HAT**2 - 1) * within + rounding**2
    stranded = jnp.isposinf(energies(parameters.model(vector), memory.spins))

    # Variances of the gradient: from this check, from the steps averaged, and from the data.
    check_noise = between / GROUPS
    fit_noise = check_noise * length / averaged
    data_noise = (within * chains.count / GROUPS + objective.penalty) / len(objective.examples)
    critical = -float(special.stdtrit(GROUPS - 1, _FALSE_ALARM_RATE / (2 * len(vector))))
    allowed = critical * jnp.sqrt(check_noise + jnp.minimum(fit_noise, check_noise))
    allowed += tolerance * jnp.sqrt(data_noise) + rounding
    matched = jnp.abs(objective.gradient(vector, groups.mean.mean(axis=0))) <= allowed
    varies = within > rounding**2
    shares = jnp.where(varies, fit_noise / jnp.where(varies, data_noise, 1), 0)

    # No finite weights match data that holds a statistic, or a sum of them, at its extreme.
    margin = jnp.minimum(jnp.abs(memory.lowest - target), jnp.abs(memory.highest - target))
    at_an_end = (margin <= rounding) & (memory.highest - memory.lowest > 2 * rounding)
    on_a_face = runaway.any() & (reach < _gains(parameters, runaway, objective.examples).min() + 1)
    return flags(
        {
            Problem.UNSETTLED: ~matched.all(),
            Problem.DIVERGING: (at_an_end.any() | on_a_face) & (objective.penalty == 0),
            Problem.UNMIXED: stuck.any() | stranded.any(),
            Problem.NOISY: shares.sum() > varies.sum(),
        }
    )


def _watch(
    objective: Likelihood, vector: Vector, memory: Memory, runaway: Vector, length: int
) -> tuple[Memory, _Moments, Array]:
    """The moments over `length` steps after as many to warm up, and the chains' furthest gain.

    Half the groups start again from noise, to find modes that the others never saw.
    """
    parameters, half = objective.parameters, objective.chains.count // 2
    model, keys = parameters.start, memory.clock.keys(jnp.arange(half, dtype=jnp.uint32))
    spins = memory.spins.at[half:].set(model.clamp(hot_start(model, keys)))
    memory = memory._replace(spins=spins, clock=memory.clock.tick())
    statistics = jax.vmap(functools.partial(mean_statistics, parameters))

    def step(carry: Any, number: Array) -> tuple[Any, Array]:
        memory, groups = carry
        memory = objective.advance(vector, memory)
        found = statistics(memory.spins.reshape(GROUPS, -1, *model.shape))
        groups = groups.add(found, jnp.maximum(number - length + 1, 1))
        # Noise may start where a zero forbids it, outside the range of the statistics.
        seen = jnp.where(number < length, memory.lowest[None], found)
        return (memory.having_seen(seen), groups), _gains(parameters, runaway, memory.spins).max()

    zeros = jnp.zeros((GROUPS, len(vector)))
    (memory, groups), reach = jax.lax.scan(
        step, (memory, _Moments(zeros, zeros)), jnp.arange(2 * length)
    )
    return memory, groups, reach[length:].max()


def _gains(parameters: Parameters, direction: Vector, spins: Spins) -> Array:
    """How much a move along the direction adds to each configuration's -E."""

    def energy(vector: Vector) -> Array:
        return energies(parameters.model(vector), spins)

    return -jax.jvp(energy, (jnp.zeros_like(direction),), (direction,))[1]
