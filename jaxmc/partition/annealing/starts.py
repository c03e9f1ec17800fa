"""Where reverse paths begin: at draws from the target whose flaws are accounted for."""

import abc
import math
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxmc.kernels.paths import Path
from jaxmc.partition.coalescence import Coalescer
from jaxmc.partition.mixing import Mixing
from jaxmc.partition.walker import Part, Walker
from jaxmc.sampling.starts import hot_start

_FIRST_PROBE_SWEEPS = 256
_APART_PER_GOAL = 0.02


class Starts(abc.ABC):
    """`usable_share` is the share of the last batch that gave a draw."""

    usable_share = 1.0
    is_ready = True

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """The spin updates of the next `draw`."""

    @abc.abstractmethod
    def draw(self, paths: Walker) -> tuple[list[Part], np.ndarray]:
        """A batch, and which of its paths count. The others have the weight 0."""


class CoalescedStarts(Starts):
    """A stationary chain lies between the bounds, so where they have met they are its state.

    The time is fixed beforehand: a start at the moment of meeting, or a retry, would be biased.
    """

    def __init__(self, coalescer: Coalescer, beta: float, goal: float) -> None:
        self._coalescer, self._beta, self._apart = coalescer, beta, _APART_PER_GOAL * goal
        self.is_ready, self.sweeps, self.failed_sweeps = False, _FIRST_PROBE_SWEEPS, 0
        self.sweep_cost = coalescer.walker.sweep_cost

    @property
    def cost(self) -> int:
        return self.sweeps * self.sweep_cost

    def tune(self, sweeps: int) -> None:
        """Become ready if a pilot's chains all meet within `sweeps`."""
        times = self._coalescer.probe(self._beta, sweeps)
        if times is None:
            self.failed_sweeps, self.sweeps = sweeps, 4 * sweeps
        else:
            self.is_ready, self.sweeps = True, times.sweeps_for(self._apart)

    def draw(self, paths: Walker) -> tuple[list[Part], np.ndarray]:
        spins, met = self._coalescer.run(self._beta, self.sweeps)
        self.usable_share = float(met.mean())
        if not met.all():
            self.sweeps = math.ceil(1.25 * self.sweeps)
        return paths.begin(_given, spins), met


class BurntInStarts(Starts):
    """Batch j is within delta / (j (j + 1)) of exact draws, so all together are within delta."""

    def __init__(self, paths: Walker, mixing: Mixing, beta: float, delta: float) -> None:
        self._paths, self._mixing, self._beta, self._delta = paths, mixing, beta, delta
        self._batch = 1

    @property
    def cost(self) -> int:
        return self._sweeps * self._paths.sweep_cost

    def draw(self, paths: Walker) -> tuple[list[Part], np.ndarray]:
        parts = paths.stay(paths.begin(uniform_start), self._beta, self._sweeps)
        self._batch += 1
        return parts, np.ones(paths.chains, bool)

    @property
    def _sweeps(self) -> int:
        share = self._batch * (self._batch + 1) * self._paths.chains
        return self._mixing.burn_in(self._delta / share)


def uniform_start(path: Path, keys: Array) -> Any:
    return path.kernel.encode(path.model, path.model.clamp(hot_start(path.model, keys)))


def _given(path: Path, keys: Array, spins: Array) -> Any:
    return path.kernel.encode(path.model, spins)
