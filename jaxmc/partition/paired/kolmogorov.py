"""Kolmogorov's baseline: the paired product from a fixed number of fresh samples."""

import dataclasses
import itertools
import math

import numpy as np
from scipy import special

from jaxmc.partition.answer import Interval
from jaxmc.partition.budget import Budget
from jaxmc.partition.mixing import Mixing
from jaxmc.partition.paired import tpa
from jaxmc.partition.paired.draws import Draws
from jaxmc.partition.paired.estimator import Estimator, Outcome
from jaxmc.partition.paired.proofs import Proof

_FAILURE_OF_ONE_RUN = 0.35
_DRAWS_AT_ONCE = 2**18


def runs_for_median(delta: float) -> int:
    """The least odd number of runs of which more than half fail with a chance of at most delta."""
    odd = itertools.count(1, 2)
    return next(n for n in odd if special.bdtrc(n // 2, n, _FAILURE_OF_ONE_RUN) <= delta)


@dataclasses.dataclass(frozen=True)
class Kolmogorov(Estimator):
    needs_every_beta = True

    def forecast(self, mixing: Mixing) -> float:
        sweeps = self._sweeps_per_draw(mixing, self._replicates(margin=0.0))
        energies = self.problem.energies
        for_schedule = self.problem.batch_size(rungs=1) * tpa.expected_rounds(energies)
        draws = for_schedule + 2 * tpa.expected_length(energies) * self._replicates(margin=0.0)
        return float(runs_for_median(self.delta) * draws * sweeps * self.problem.free_variables)

    def estimate(self, proof: Proof, random: np.random.Generator, budget: Budget) -> Outcome | None:
        margin, wanted = self.rounding_margin(proof.mixing), runs_for_median(self.delta)
        replicates = self._replicates(margin)
        runs: list[tuple[float, float]] = []
        with budget.until_spent():
            draws = Draws(
                self.problem, self._sweeps_per_draw(proof.mixing, replicates), random, budget
            )
            while len(runs) < wanted:
                runs.append(self._one_run(draws, replicates))
                budget.report(f"{len(runs)} of {wanted} runs")
        if not runs:
            return None
        log_z, beta_energy = np.median(runs, axis=0).tolist()
        # Rounding must not leave the interval a hair wider than 2 ln(1 + epsilon).
        radius = math.log1p(self.epsilon) - margin / 1000 if len(runs) == wanted else math.inf
        return Outcome(Interval(log_z - radius, log_z + radius, log_z), beta_energy)

    def _one_run(self, draws: Draws, replicates: int) -> tuple[float, float]:
        """ln Z from mean(F) / mean(G), and the mean of beta E at the target."""
        schedule = draws.schedule()
        steps, ends = np.diff(schedule), np.stack([schedule[:-1], schedule[1:]])
        at_once, log_sums, at_target = max(1, _DRAWS_AT_ONCE // ends.size), np.full(2, -np.inf), 0.0
        for done in range(0, replicates, at_once):
            positions = np.tile(ends.ravel(), min(at_once, replicates - done))
            energies = draws.energies(positions).reshape(-1, *ends.shape)
            logs = energies @ steps * [-0.5, 0.5]
            log_sums = np.logaddexp(log_sums, special.logsumexp(logs, axis=0))
            at_target += energies[:, 1, -1].sum()
        log_ratio = float(log_sums[0] - log_sums[1])
        return self.problem.energies.log_configurations + log_ratio, at_target / replicates

    def _replicates(self, margin: float) -> int:
        error_each = -math.expm1(-(math.log1p(self.epsilon) - margin) / 2)
        return math.ceil(2 / error_each**2)

    def _sweeps_per_draw(self, mixing: Mixing, replicates: int) -> int:
        runs, drop = tpa.run_count(self.problem.energies), tpa.largest_drop(self.problem.energies)
        draws = runs * drop * (1 + replicates / tpa.THINNING) + 3 * replicates + 1
        return mixing.burn_in(0.1 / draws)
