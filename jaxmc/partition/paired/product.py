"""SuperChainTraceGibbs and ParallelTraceGibbs (Haddadan, Zhuang, Cousins and Upfal, Algorithm 2).

ln Z = ln Z(0) + ln E[F] - ln E[G]. F multiplies exp(-step E / 2) drawn at the start of each step
of a schedule, and G multiplies exp(+step E / 2) drawn at its end.
"""

import dataclasses
import math

import numpy as np

from jaxmc.partition.answer import Interval
from jaxmc.partition.budget import Budget
from jaxmc.partition.means.rounds import Blocks, Rounds
from jaxmc.partition.mixing import BURN_IN_SHARE_OF_DELTA, Mixing
from jaxmc.partition.paired import tpa
from jaxmc.partition.paired.draws import Draws
from jaxmc.partition.paired.estimator import Estimator, Outcome
from jaxmc.partition.paired.proofs import Proof

# Any schedule is valid, so its draws need only be roughly right.
_SCHEDULE_DISTANCE = 0.25
_FARTHEST_FORECAST = 1e30


@dataclasses.dataclass(frozen=True)
class PairedProduct(Estimator):
    """Super estimates F and G whole (`multiplied`); Parallel estimates each factor by itself."""

    multiplied: bool = False
    block_length: int | None = None

    def forecast(self, mixing: Mixing) -> float:
        """As if the energy kept its mean at beta = 0, and had no variance. It errs low."""
        energies, blocks = self.problem.energies, Blocks.for_norm(mixing.norm, self.block_length)
        steps = tpa.expected_length(energies)
        functions = 2 if self.multiplied else 2 * steps
        farthest = max(energies.highest - energies.uniform_mean, 0) / functions
        rounds = self._rounds(energies.width / functions, (functions, 1), blocks, margin=0.0)
        needed = 0
        while not rounds.finished and needed < _FARTHEST_FORECAST:
            needed = rounds.blocks_needed
            rounds.test(math.exp(-farthest), variance=0.0)
        return 2.0 * (steps + 1) * needed * blocks.length * self.problem.free_variables

    def estimate(self, proof: Proof, random: np.random.Generator, budget: Budget) -> Outcome | None:
        problem, traces = self.problem, None
        with budget.until_spent():
            sweeps = proof.mixing.burn_in(_SCHEDULE_DISTANCE)
            schedule = Draws(problem, sweeps, random, budget).schedule()
            betas, spans = problem.beta * schedule, np.diff(schedule) * problem.energies.width / 2
            mixing = proof.along(betas)
            ladder, slots = problem.idle_ladder(len(betas)).along(betas, spans, self.multiplied)
            blocks = Blocks.for_norm(mixing.norm, self.block_length)
            margin = self.rounding_margin(mixing, len(slots))
            functions = [
                self._rounds(span, slots.shape, blocks, margin)
                for span in np.tile(spans.sum() if self.multiplied else spans, 2)
            ]
            traces = problem.traces(ladder, random, budget)
            traces.skip(mixing.burn_in(BURN_IN_SHARE_OF_DELTA * self.delta / len(ladder.beta)))
            # Even where the ranges alone are tight enough, one block places the estimate.
            traces.extend_to(1, blocks.length)
            traces.run_rounds(functions, slots, blocks.length)
        if traces is None or not traces.blocks:
            return None
        logs = list(map(Rounds.log_interval, functions, traces.moments(slots)[0]))
        f, g = np.reshape(logs, (2, -1, 3)).sum(axis=1)
        energies = problem.energies
        base = energies.log_configurations - (energies.lowest + energies.highest) / 2
        interval = Interval(base + f[0] - g[1], base + f[1] - g[0], base + f[2] - g[2])
        at_target = np.asarray(ladder.beta) == np.asarray(ladder.beta)[2 * len(betas) - 1]
        energy = np.asarray(traces.state.energy, np.float64)[at_target].mean()
        return Outcome(interval.widened(margin), problem.beta * float(energy))

    def _rounds(self, span: float, shape: tuple[int, ...], blocks: Blocks, margin: float) -> Rounds:
        """Each mean gets an equal share of the radius. Super's is epsilon / (2 + epsilon)."""
        functions, pairs = shape
        epsilon = math.tanh((math.log1p(self.epsilon) - margin) / functions)
        delta = (1 - BURN_IN_SHARE_OF_DELTA) * self.delta / functions
        return Rounds(-span, epsilon, delta, blocks, pairs)
