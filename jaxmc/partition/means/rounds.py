"""The arithmetic of RelMeanEst (Haddadan, Zhuang, Cousins and Upfal, Algorithm 1), corrected.

docs/guarantees.md says where this departs from the paper, and why.
"""

import math
from typing import NamedTuple

from jaxmc.partition.answer import Interval


class Blocks(NamedTuple):
    """Averages over `length` steps. Those `stride` apart form a chain of norm `dependence`."""

    length: int
    stride: int
    dependence: float

    @classmethod
    def for_norm(cls, norm: float, length: int | None = None) -> "Blocks":
        if length is None:
            length = max(1, math.ceil((1 + norm) / (1 - norm) * math.log(2) / 2))
        # Adjacent blocks are one step apart, however long they are.
        return cls(1, 1, norm) if length == 1 else cls(length, 2, norm ** (length + 1))

    @property
    def inflation(self) -> float:
        return (1 + self.dependence) / (1 - self.dependence)


class Rounds:
    """The state of RelMeanEst for one function with values in [exp(log_floor), 1].

    `interval` holds at every round at once, with probability 1 - delta for stationary chains.
    """

    def __init__(
        self,
        log_floor: float,
        epsilon: float,
        delta: float,
        blocks: Blocks,
        pairs: int,
        growth: float = 2.0,
    ) -> None:
        self._log_floor = log_floor
        self._floor, self._span = math.exp(log_floor), -math.expm1(log_floor)
        self._epsilon, self._blocks, self._pairs, self._growth = epsilon, blocks, pairs, growth
        self._round = 1
        self.interval = Interval(self._floor, 1.0, (self._floor + 1) / 2)
        self.finished = self._is_tight()
        if self.finished:
            return
        log_reach = math.log(self._span / (4 * epsilon * (1 + epsilon))) - 2 * log_floor
        self._last_round = max(1, math.ceil(log_reach / math.log(growth)))
        self._confidence = math.log(3 * self._last_round / delta)
        self._base = blocks.inflation * self._span * self._confidence * (1 + epsilon) / epsilon

    @property
    def blocks_needed(self) -> int:
        """How many blocks each chain must have made for the next test."""
        samples = self._base * self._growth**self._round
        return self._blocks.stride * math.ceil(samples / self._pairs)

    def log_interval(self, mean: float) -> Interval:
        """Return the logs of the interval and of `mean`, even where exp(log_floor) underflows."""
        ends = self.interval.lower, self.interval.upper, mean
        logs = (math.log(end) if end > self._floor else self._log_floor for end in ends)
        return Interval(*logs)

    def test(self, mean: float, variance: float) -> None:
        """Close a round, given the mean of all blocks and half the mean squared gap in a pair."""
        samples = self._pairs * self.blocks_needed // self._blocks.stride
        radius = self._radius(variance, self._confidence / samples)
        mean = min(max(mean, self._floor), 1.0)
        self.interval = Interval(max(self._floor, mean - radius), min(1.0, mean + radius), mean)
        # Hoeffding's radius passes the test by the last round, whatever the data.
        self.finished = self._is_tight() or self._round == self._last_round
        self._round += 1

    def _radius(self, variance: float, confidence_per_sample: float) -> float:
        span, dependence, inflation = self._span, self._blocks.dependence, self._blocks.inflation
        range_term = span * confidence_per_sample / (1 - dependence)
        variance_bound = (
            variance
            + (11 + math.sqrt(21)) * (1 + dependence / math.sqrt(21)) * span * range_term
            + span * math.sqrt(inflation * variance * confidence_per_sample)
        )
        bernstein = 10 * range_term + math.sqrt(inflation * variance_bound * confidence_per_sample)
        hoeffding = span * math.sqrt(inflation * confidence_per_sample / 4)
        return min(bernstein, hoeffding)

    def _is_tight(self) -> bool:
        return self.interval.width <= self._epsilon * (self.interval.lower + self.interval.upper)
