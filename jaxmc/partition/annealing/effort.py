"""How long the next batch's paths should be, and how much to stake on it.

Each choice looks at earlier batches only, so none of them can touch the guarantee.
"""

import math
from typing import NamedTuple

from jaxmc.montecarlo.betting import LARGEST_STAKE

PILOT_STEPS = 32
_FEWEST_STEPS = 2
_MOST_STEPS = 2**22
_GROWTH = 4
_LARGEST_VARIANCE = 0.3


class Outlook(NamedTuple):
    """What is known before a batch. Paths of n steps have the log variance length^2 / n."""

    length: float | None
    goal: float
    confidence: float
    usable_share: float
    paths: int

    @property
    def steps_wanted(self) -> int:
        """Longer paths and more paths cost alike, so aim where the best stake is about 1/2."""
        if self.length is None:
            return PILOT_STEPS
        steps = self.length**2 / min(2 * self.goal, _LARGEST_VARIANCE)
        return math.ceil(min(max(steps, _FEWEST_STEPS), _MOST_STEPS))

    def relative_variance(self, steps: float) -> float:
        if self.length is None or not self.usable_share:
            return math.inf
        return max(math.exp(min(self.length**2 / steps, 500)) / self.usable_share - 1, 1e-12)

    def paths_needed(self, steps: int) -> float:
        by_variance = 2 * self.relative_variance(steps) / self.goal**2
        return self.confidence * max(by_variance, 1 / (LARGEST_STAKE * self.goal))

    def stake(self, steps: float, affordable_paths: float) -> float:
        """The best stake for as many paths as are needed, or can be paid for."""
        least = 1 / (16 * self.paths)
        variance = self.relative_variance(steps)
        if variance == math.inf:
            return least
        paths = max(
            self.paths, min(affordable_paths, 2 * variance * self.confidence / self.goal**2)
        )
        return min(max(math.sqrt(2 * self.confidence / (paths * variance)), least), LARGEST_STAKE)


class Effort:
    """One side of one enclosure: what it has spent, and how its paths lengthen."""

    def __init__(self) -> None:
        self.spent = 0
        self.steps = 0
        self._full_paths = 0

    def next_steps(self, outlook: Outlook, longest_known: int) -> int:
        """Paths lengthen fourfold at most, so that the interval closes as the run goes."""
        wanted = outlook.steps_wanted
        # Many more paths than forecast mean a tail that the variance did not show.
        overrun = self._full_paths / (
            2 * min(outlook.paths_needed(wanted), 1e6) + 2 * outlook.paths
        )
        limit = _GROWTH * max(self.steps, longest_known) or PILOT_STEPS
        return math.ceil(min(wanted * max(1.0, overrun) ** 2, limit, _MOST_STEPS))

    def record(self, outlook: Outlook, steps: int) -> None:
        self.steps = steps
        if outlook.length is not None and steps >= outlook.steps_wanted:
            self._full_paths += outlook.paths
