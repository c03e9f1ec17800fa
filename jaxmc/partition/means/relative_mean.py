"""RelMeanEst for any Markov chain and any bounded positive function."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxmc.kernels.random_bits import Clock, seed_of
from jaxmc.partition.budget import DEFAULT_TIME_LIMIT, Budget
from jaxmc.partition.means.rounds import Blocks, Rounds
from jaxmc.partition.means.traces import PairedChains, Traces
from jaxmc.partition.mixing import BURN_IN_SHARE_OF_DELTA, Mixing, checked_norm
from jaxmc.support import checks
from jaxmc.support.pytree import is_staged, static

# Values are float32, so they are trusted to this relative precision and no further.
_ROUNDING = 2.0**-21
_SMALLEST_EPSILON = 1e-5


class RelativeMean(NamedTuple):
    """Given the bounds that were supplied, [lower, upper] holds with probability 1 - delta.

    `status` is "conditional" when the true mean is then within a factor 1 +/- epsilon of `mean`,
    and "estimate" when a budget ended first. `steps` counts those of all chains, with burn-in.
    """

    mean: float
    lower: float
    upper: float
    status: str
    steps: int


def relative_mean(
    key: Array,
    step: Callable[[Array, Any], Any],
    start: Any,
    function: Callable[[Any], Array],
    *,
    bounds: tuple[float, float],
    relaxation_bound: float,
    log_least_probability: float,
    epsilon: float = 0.05,
    delta: float = 0.05,
    pairs: int = 32,
    growth: float = 2.0,
    block_length: int | None = None,
    max_steps: float | None = None,
    time_limit: float | None = DEFAULT_TIME_LIMIT,
    progress: bool | None = None,
) -> RelativeMean:
    """Estimate a stationary mean to a relative error, stopping as soon as the data allow.

    Args:
        key: a typed or legacy JAX key.
        step: `step(key, state) -> state`, one transition of one chain.
        start: the state that every chain starts from; any pytree of arrays.
        function: of one state, with values inside `bounds`. One outside them raises an error.
        bounds: (a, b) with 0 < a <= b.
        relaxation_bound: Lambda in [0, 1), a bound on the L2(pi) operator norm of P - Pi. For a
            reversible chain that is the second largest eigenvalue in absolute value.
        log_least_probability: a lower bound on ln pi(start), which sets the burn-in.
        epsilon: the relative error.
        delta: the chance of missing it.
        pairs: how many pairs of chains run at once.
        growth: the factor by which each round lengthens the chains.
        block_length: steps averaged into one sample; by default about the relaxation time.
        max_steps: the most steps of all chains together.
        time_limit: seconds, or None for no limit.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.

    >>> flip = lambda key, state: jax.random.bernoulli(key, 0.25)
    >>> found = relative_mean(jax.random.key(0), flip, False, lambda up: 1.0 + up, bounds=(1, 2),
    ...                       relaxation_bound=0.0, log_least_probability=math.log(0.25))
    >>> found.status, found.lower < 1.25 < found.upper
    ('conditional', True)
    """
    budget = Budget(time_limit, max_steps, "max_steps")
    key = checks.key(key)
    if is_staged(key, start):
        raise TypeError("relative_mean decides on the host, so it cannot run under jit or vmap")
    floor, ceiling = _checked_bounds(bounds)
    norm = checked_norm(relaxation_bound)
    if not -math.inf < checks.number("log_least_probability", log_least_probability) <= 0:
        raise ValueError(
            f"log_least_probability must be finite and at most 0, got {log_least_probability}"
        )
    if checks.fraction("epsilon", epsilon) < _SMALLEST_EPSILON:
        raise ValueError(f"epsilon must be at least {_SMALLEST_EPSILON} in float32, got {epsilon}")
    burn_in_delta = BURN_IN_SHARE_OF_DELTA * checks.fraction("delta", delta)
    pairs = checks.integer("pairs", pairs)
    if not 1 < checks.number("growth", growth) < math.inf:
        raise ValueError(f"growth must be finite and above 1, got {growth}")
    if block_length is not None:
        block_length = checks.integer("block_length", block_length)

    blocks = Blocks.for_norm(norm, block_length)
    log_floor = math.log(floor) - math.log(ceiling)
    rounds = Rounds(log_floor, epsilon - _ROUNDING, delta - burn_in_delta, blocks, pairs, growth)
    burn_in = Mixing.from_norm(norm, log_least_probability).burn_in(burn_in_delta / (2 * pairs))
    chains = _Chains(step, function, np.array([floor, ceiling]), np.arange(2 * pairs, dtype="u4"))
    with budget.shown("estimating", "steps", progress), budget.until_spent():
        traces = Traces(chains, chains.begin(key, start), pairs, 2 * pairs, budget)
        traces.skip(burn_in)
        traces.run_rounds([rounds], np.arange(pairs)[None], blocks.length)
    lower = max(floor, ceiling * rounds.interval.lower * (1 - _ROUNDING))
    upper = min(ceiling, ceiling * rounds.interval.upper * (1 + _ROUNDING))
    status = "conditional" if rounds.finished else "estimate"
    return RelativeMean(float(lower + upper) / 2, float(lower), float(upper), status, budget.spent)


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    ends = checks.real_array("bounds", bounds)
    if ends.shape != (2,) or not 0 < ends[0] <= ends[1]:
        raise ValueError(f"bounds must be (a, b) with 0 < a <= b, got {bounds}")
    return float(ends[0]), float(ends[1])


class _State(NamedTuple):
    chains: Any
    clock: Clock
    least: Array
    most: Array


class _Chains(PairedChains):
    step: Callable[[Array, Any], Any] = static()
    function: Callable[[Any], Array] = static()
    bounds: Any
    numbers: UInt32[Any, " chains"]

    def begin(self, key: Array, start: Any) -> _State:
        start = jax.tree.map(jnp.asarray, start)
        value = jax.eval_shape(self.function, start)
        if getattr(value, "shape", None) != ():
            raise ValueError(f"function must return one number for one state, got {value}")
        stacked = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], len(self.numbers), 0), start)
        return _State(stacked, Clock.at_start(seed_of(key)), *jnp.full(2, self.bounds[1]))

    def stepper(self) -> Callable[[_State], tuple[_State, Array]]:
        def advance(state: _State) -> tuple[_State, Array]:
            clock = state.clock.tick()
            chains = jax.vmap(self.step)(clock.keys(self.numbers), state.chains)
            values = jax.vmap(self.function)(chains).astype(float)
            extremes = jnp.minimum(state.least, values.min()), jnp.maximum(state.most, values.max())
            return _State(chains, clock, *extremes), (values / self.bounds[1]).reshape(-1, 2)

        return advance

    def check(self, state: _State) -> None:
        floor, ceiling = self.bounds
        for seen in (float(state.least), float(state.most)):
            if not floor * (1 - _ROUNDING) <= seen <= ceiling * (1 + _ROUNDING):
                raise ValueError(
                    f"function must stay inside bounds ({floor:g}, {ceiling:g}), but gave {seen:g}"
                )
