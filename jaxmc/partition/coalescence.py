"""Running an Ising model's bounding chains until they meet, and what their meeting proves."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool
from scipy import special

from jaxmc.kernels.paths import BoundingChains
from jaxmc.partition.budget import Budget
from jaxmc.partition.mixing import Decay, Mixing
from jaxmc.partition.walker import Part, Walker
from jaxmc.support.errors import IntractableError

_CHECKS_PER_DOUBLING = 4


class MeetingTimes(NamedTuple):
    """The sweeps by which half, nine tenths and all of a batch had met."""

    half: int
    most: int
    every: int

    def sweeps_for(self, apart: float) -> int:
        """About when only this share is still apart, if the tail is exponential."""
        lifetime = max(self.most - self.half, 1) / math.log(5)
        return max(self.every, math.ceil(self.most + lifetime * math.log(0.1 / apart)))


class Coalescer:
    def __init__(
        self, bounds: BoundingChains, chains: int, random: np.random.Generator, budget: Budget
    ) -> None:
        self.walker = Walker(bounds, chains, 2, random, budget)

    def run(self, beta: float, sweeps: int) -> tuple[np.ndarray, Bool[np.ndarray, " chains"]]:
        """After a fixed number of sweeps: each pair's lower bound, and whether the two met."""
        return self._inspect(self.walker.stay(self.walker.begin(_apart), beta, sweeps))

    def probe(self, beta: float, limit: int) -> MeetingTimes | None:
        """A pilot, which stops when all pairs have met. None if `limit` sweeps were too few."""
        parts, times, shares = self.walker.begin(_apart), [0], [0.0]
        while shares[-1] < 1:
            if times[-1] >= limit:
                return None
            times.append(min(limit, math.ceil((times[-1] + 1) * 2 ** (1 / _CHECKS_PER_DOUBLING))))
            parts = self.walker.stay(parts, beta, times[-1] - times[-2])
            shares.append(self._inspect(parts)[1].mean())
        return MeetingTimes(*(times[np.searchsorted(shares, share)] for share in (0.5, 0.9, 1)))

    def mixing(self, beta: float, sweeps: int, delta: float) -> Mixing:
        """Lambda at this beta alone, with probability 1 - delta, for a sweep of two colours.

        Such a sweep's norm is the root of its eigenvalue, and the chance of staying apart for
        `sweeps` sweeps bounds that eigenvalue to the power `sweeps`.
        """
        met = int(self.run(beta, sweeps)[1].sum())
        if not met:
            raise IntractableError(
                f"no bounding chains met at beta {beta:g}, so nothing bounds their mixing; "
                "use method 'anneal'"
            )
        clopper_pearson = special.betaincinv(self.walker.chains - met + 1, met, 1 - delta)
        rate = float(clopper_pearson) ** (1 / sweeps)
        # Rounding down to whole runs of `sweeps` costs one of them, and the colours' order a sweep.
        return Mixing(math.sqrt(rate), (Decay(rate, -(sweeps + 1) * math.log(rate)),))

    def _inspect(self, parts: list[Part]) -> tuple[np.ndarray, np.ndarray]:
        return self.walker.read(parts, _lower_and_met)


def _apart(bounds: BoundingChains, keys: Array) -> Any:
    return bounds.farthest_apart(len(keys))


def _lower_and_met(bounds: BoundingChains, state: Any) -> tuple[Array, Array]:
    lower, upper = bounds.ends(state)
    return lower, (lower == upper).reshape(len(lower), -1).all(axis=1)
