"""SuperChainTraceGibbs and ParallelTraceGibbs (Haddadan, Zhuang, Cousins and Upfal, Algorithm 2).

ln Z = ln Z(0) + ln E[F] - ln E[G]. F multiplies exp(-step E / 2) drawn at the start of each step
of a schedule, and G multiplies exp(+step E / 2) drawn at its end.
"""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Array

from jaxmc.kernels import gibbs_kernel
from jaxmc.kernels.random_bits import seed_of
from jaxmc.models import Model
from jaxmc.partition import tpa
from jaxmc.partition.budget import Budget
from jaxmc.partition.energy_range import EnergyRange
from jaxmc.partition.ladder import Ladder
from jaxmc.partition.mixing import Mixing
from jaxmc.partition.result import Interval
from jaxmc.partition.rounds import BURN_IN_SHARE_OF_DELTA, Blocks, Rounds
from jaxmc.partition.traces import Traces
from jaxmc.support.errors import IntractableError

# Any schedule is valid, so its draws need only be roughly right.
_SCHEDULE_DISTANCE = 0.25
_FARTHEST_FORECAST = 1e30


@dataclasses.dataclass(frozen=True)
class PairedProduct:
    """Super estimates F and G whole (`multiplied`); Parallel estimates each factor by itself."""

    model: Model
    beta: float
    energies: EnergyRange
    mixing: Mixing
    multiplied: bool
    epsilon: float
    delta: float
    block_length: int | None = None

    def forecast(self) -> float:
        """Roughly the spin updates needed, if the energy kept its mean at beta = 0. It errs low."""
        steps, energies = tpa.expected_length(self.energies), self.energies
        functions = 2 if self.multiplied else 2 * steps
        span = energies.width / functions
        farthest = max(energies.highest - energies.uniform_mean, 0) / functions
        rounds = self._rounds(span, functions, pairs=1, margin=0.0)
        blocks = 0
        while not rounds.finished and blocks < _FARTHEST_FORECAST:
            blocks = rounds.blocks_needed
            rounds.test(math.exp(-farthest), variance=0.0)
        return 2.0 * (steps + 1) * blocks * self._blocks.length * self.model.size

    def estimate(self, key: Array, budget: Budget) -> Interval | None:
        """The interval when it is tight or the budget ends; None if that was before any round."""
        schedule_key, chain_key = jax.random.split(key)
        schedule = None
        with budget.interruptible():
            schedule = self.schedule(schedule_key, budget, self.mixing.burn_in(_SCHEDULE_DISTANCE))
        return None if schedule is None else self._estimate_along(chain_key, schedule, budget)

    def schedule(self, key: Array, budget: Budget, sweeps_per_draw: int) -> np.ndarray | None:
        """TPA, with all of its runs in one batch."""
        host_key, chain_key = jax.random.split(key)
        random = np.random.default_rng(np.asarray(seed_of(host_key)))
        ladder = self._idle_ladder(rungs=1)
        traces = self._traces(chain_key, ladder, budget)

        def draw(positions: np.ndarray) -> np.ndarray | None:
            traces.chains = ladder.at(self.beta * positions)
            if not traces.skip(sweeps_per_draw):
                return None
            energy = np.asarray(traces.state.energy, np.float64)[: len(positions)]
            return tpa.shifted(self.beta * energy, self.energies)

        points = tpa.tpa_points(random, draw, tpa.run_count(self.energies))
        return None if points is None else tpa.thinned_schedule(random, points)

    def _estimate_along(self, key: Array, schedule: np.ndarray, budget: Budget) -> Interval | None:
        spans = np.diff(schedule) * self.energies.width / 2
        ladder = self._idle_ladder(len(schedule))
        ladder, slots = ladder.along(self.beta * schedule, spans, self.multiplied)
        count, pairs = slots.shape
        margin = self.rounding_margin(count)
        functions = [
            self._rounds(span, count, pairs, margin)
            for span in np.tile(spans.sum() if self.multiplied else spans, 2)
        ]
        burn_in = self.mixing.burn_in(BURN_IN_SHARE_OF_DELTA * self.delta / len(ladder.beta))
        traces = None
        with budget.interruptible():
            traces = self._traces(key, ladder, budget)
            # Even where the ranges alone are tight enough, one block places the estimate.
            if traces.skip(burn_in) and traces.extend_to(1, self._blocks.length):
                traces.run_rounds(functions, slots, self._blocks.length)
        if traces is None or not traces.blocks:
            return None
        ends = np.array([rounds.interval for rounds in functions])
        ends[:, 2] = traces.moments(slots)[0]
        f, g = np.log(np.maximum(ends, np.finfo(float).tiny)).reshape(2, -1, 3).sum(axis=1)
        base = self.energies.log_configurations - (self.energies.lowest + self.energies.highest) / 2
        return Interval(base + f[0] - g[1], base + f[1] - g[0], base + f[2] - g[2]).widened(margin)

    @property
    def _blocks(self) -> Blocks:
        return Blocks.for_norm(self.mixing.norm, self.block_length)

    def _rounds(self, span: float, functions: int, pairs: int, margin: float) -> Rounds:
        """Each mean gets an equal share of the radius. Super's is epsilon / (2 + epsilon)."""
        radius = math.log1p(self.epsilon) - margin
        delta = (1 - BURN_IN_SHARE_OF_DELTA) * self.delta / functions
        return Rounds(-span, math.tanh(radius / functions), delta, self._blocks, pairs)

    def rounding_margin(self, functions: int) -> float:
        """A first-order allowance for float32 means and energies, and for 24-bit thresholds."""
        margin = 2.0**-22 * (functions + 4 * self.energies.magnitude / (1 - self.mixing.norm))
        if margin > math.log1p(self.epsilon) / 2:
            raise IntractableError(
                f"epsilon must be at least {2 * margin:.1g} here, as float32 rounding can move "
                f"log Z by {margin:.1g}; got {self.epsilon}. Use method 'exact' if the model allows"
            )
        return margin

    def _idle_ladder(self, rungs: int) -> Ladder:
        fewest = max(tpa.run_count(self.energies), 2 * rungs)
        chains = 1 << (fewest - 1).bit_length()
        return Ladder.idle(self.model, gibbs_kernel(self.model), self.beta, self.energies, chains)

    def _traces(self, key: Array, ladder: Ladder, budget: Budget) -> Traces:
        chains = len(ladder.beta)
        free = self.model.size - len(self.model.observed)
        return Traces(ladder, ladder.begin(key), chains, chains * free, budget)
