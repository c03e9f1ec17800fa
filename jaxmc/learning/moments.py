"""Whether the model's moments match the data's, judged by more sweeps with the vector held still.

During the descent the mean gradient is small by construction, and moving weights stir chains that
would be stuck at any fixed ones. So neither can be judged there.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from scipy import special

from jaxmc.learning.chains import GROUPS, Spins, mean_statistics
from jaxmc.learning.examples import energies
from jaxmc.learning.likelihood import Likelihood, Memory
from jaxmc.learning.parameters import Parameters, Vector
from jaxmc.learning.problems import Problem
from jaxmc.sampling.diagnostics import LARGEST_R_HAT
from jaxmc.sampling.state import hot_start
from jaxmc.support.results import flags

_FEWEST_STEPS = 50
_FALSE_ALARM_RATE = 1e-3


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
def diagnose(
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
