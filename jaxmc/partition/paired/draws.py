"""One beta's problem, and batches of draws from anywhere on the way to it."""

from typing import NamedTuple

import numpy as np

from jaxmc.kernels.choice import sparse_gibbs_kernel
from jaxmc.models import Model
from jaxmc.partition.budget import Budget
from jaxmc.partition.energy_range import EnergyRange
from jaxmc.partition.means.traces import Traces
from jaxmc.partition.paired import tpa
from jaxmc.partition.paired.ladder import Ladder
from jaxmc.partition.paired.spread import spread_kernel
from jaxmc.partition.request import fresh_seed
from jaxmc.sampling.placement import Placement


class Problem(NamedTuple):
    model: Model
    beta: float
    energies: EnergyRange
    placement: Placement = Placement()

    @property
    def free_variables(self) -> int:
        return self.model.size - len(self.model.observed)

    def batch_size(self, rungs: int) -> int:
        """A power of two that holds TPA's runs and a pair on each rung."""
        return 1 << (max(tpa.run_count(self.energies), 2 * rungs) - 1).bit_length()

    def idle_ladder(self, rungs: int) -> Ladder:
        chains = self.batch_size(rungs)
        kernel = spread_kernel(sparse_gibbs_kernel(self.model), chains, self.placement)
        return Ladder.idle(self.model, kernel, self.beta, self.energies, chains)

    def traces(self, ladder: Ladder, random: np.random.Generator, budget: Budget) -> Traces:
        chains, state = len(ladder.beta), ladder.begin(fresh_seed(random))
        return Traces(ladder, state, chains, chains * self.free_variables, budget)


class Draws:
    """Each draw runs a chain for `sweeps` sweeps at its position, a share of the target beta."""

    def __init__(
        self, problem: Problem, sweeps: int, random: np.random.Generator, budget: Budget
    ) -> None:
        self._problem, self._sweeps, self._random = problem, sweeps, random
        self._ladder = problem.idle_ladder(rungs=1)
        self._traces = problem.traces(self._ladder, random, budget)

    def energies(self, positions: np.ndarray) -> np.ndarray:
        """The target beta times the energy of a draw at each position."""
        beta, batch, found = self._problem.beta, len(self._ladder.beta), []
        for first in range(0, len(positions), batch):
            self._traces.chains = self._ladder.at(beta * positions[first : first + batch])
            self._traces.skip(self._sweeps)
            found.append(np.asarray(self._traces.state.energy, np.float64))
        return beta * np.concatenate(found)[: len(positions)]

    def schedule(self) -> np.ndarray:
        """TPA, with all of its runs in one batch."""
        energies = self._problem.energies

        def draw(positions: np.ndarray) -> np.ndarray:
            return tpa.shifted(self.energies(positions), energies)

        points = tpa.tpa_points(self._random, draw, tpa.run_count(energies))
        return tpa.thinned_schedule(self._random, points)
