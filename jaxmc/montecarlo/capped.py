"""Importance sampling under a cap on the weights, which bounds their mean from both sides."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxmc.models import Model
from jaxmc.montecarlo.betting import LARGEST_STAKE, LowerBound
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.variational.mini_buckets import ROUNDING, MiniBuckets, mini_buckets

# The sizes of mini-buckets to try. The last keeps up to 512 MiB of messages.
_ENTRIES = (2**16, 2**20, 2**24, 2**27)
_ENTRIES_PER_SECOND = 2**23
_LOOKUPS_PER_ENTRY = 10
_PILOT_SAMPLES = 512
_PROBE_ENTRIES, _PROMISING_GAP = 2**20, 6.0
_STATES_AT_ONCE = 2**22
_MOST_AT_ONCE = 2**13


class Outlook(NamedTuple):
    """What some weights suggest of the proposal that gave them."""

    gap: float
    """The log of the cap over their mean."""
    relative_variance: float

    @classmethod
    def of(cls, log_weights: np.ndarray, log_cap: float) -> "Outlook":
        if not (log_weights > -np.inf).any():
            return cls(math.inf, math.inf)
        log_mean = special.logsumexp(log_weights) - math.log(len(log_weights))
        return cls(log_cap - log_mean, float(np.var(np.exp(log_weights - log_mean))))

    def samples_needed(self, radius: float, delta: float) -> float:
        """Roughly. The upper bound must rule out a rare weight at the cap itself."""
        for_cap = math.exp(min(self.gap, 700)) / (LARGEST_STAKE * radius)
        return math.log(2 / delta) * (for_cap + 2 * self.relative_variance / radius**2)


def choose_proposal(
    model: Model,
    beta: float,
    random: np.random.Generator,
    radius: float,
    seconds: float,
    deadline: Deadline,
) -> tuple[MiniBuckets, Outlook]:
    """Larger mini-buckets for as long as they cost less than the samples that they would save.

    It aims to take `seconds`, and raises `OutOfTime` if even the smallest miss the deadline.
    """
    affordable = min(_ENTRIES[-1], max(_ENTRIES[0], seconds * _ENTRIES_PER_SECOND))
    # Whole powers of two, so that the clock seldom changes the answer.
    most = 2 ** int(math.log2(affordable))
    ladder = [*(each for each in _ENTRIES if 4 * each <= most), most]
    best, began = None, deadline.clock()
    for entries, following in zip(ladder, [*ladder[1:], math.inf], strict=True):
        # Larger ones must leave time to draw from those at hand.
        until = deadline if best is None else deadline.share(0.7)
        try:
            proposal = mini_buckets(model, beta, entries, until)
            if best is None or proposal.log_bound < best[0].log_bound:
                best = proposal, _pilot(proposal, random, until)
        except OutOfTime:
            if best is None:
                raise
            break
        lookups = best[1].samples_needed(radius, 0.05) * best[0].lookups
        if proposal.is_exact or best[0].log_bound == -math.inf:
            break
        if lookups < _LOOKUPS_PER_ENTRY * following or deadline.clock() - began > seconds:
            break
    assert best is not None
    return best


def suits_importance(model: Model, beta: float, deadline: Deadline = NEVER) -> bool:
    """Whether small mini-buckets come close already, or zeros would hinder a Markov chain more."""
    if model.factors().has_zeros:
        return True
    try:
        proposal = mini_buckets(model, beta, _PROBE_ENTRIES, deadline)
        return _pilot(proposal, np.random.default_rng(0), deadline).gap <= _PROMISING_GAP
    except OutOfTime:
        return False


def _pilot(proposal: MiniBuckets, random: np.random.Generator, deadline: Deadline) -> Outlook:
    samples = min(_PILOT_SAMPLES, batch_size(proposal.model))
    return Outlook.of(proposal.draw(random, samples, deadline)[1], proposal.log_bound)


def batch_size(model: Model) -> int:
    return int(np.clip(_STATES_AT_ONCE // (model.size * model.max_states), 16, _MOST_AT_ONCE))


class CappedMean:
    """Bounds on the log of the mean weight, which hold at all times with probability 1 - delta.

    The upper one is the cap less a lower bound on the mean of the cap less a weight.
    """

    def __init__(self, log_cap: float, outlook: Outlook, radius: float, delta: float) -> None:
        self.log_cap, self.outlook, self._radius = log_cap, outlook, radius
        self._weights, self._shortfalls = LowerBound(delta / 2), LowerBound(delta / 2)
        self._log_sums, self.samples = np.full(2, -np.inf), 0

    def add(self, log_weights: np.ndarray) -> None:
        """The stakes depend on earlier weights alone."""
        shares = np.minimum(log_weights - self.log_cap, 0.0)
        gap, variance = self.outlook
        stake = min(LARGEST_STAKE, self._radius / np.clip(variance, 1e-9, 1e3))
        # Rounded to a fine grid, each way that loosens its bound, many weights take little room.
        step = self._radius / 100
        cells, counts = np.unique(np.floor(shares / step), return_counts=True)
        with np.errstate(divide="ignore"):
            shortfalls = np.log(-np.expm1(np.minimum((cells + 1) * step, 0.0)))
        self._weights.add(cells * step, stake, counts)
        self._shortfalls.add(shortfalls, min(LARGEST_STAKE, stake * math.exp(min(gap, 50))), counts)
        if (alive := shares[shares > -np.inf]).size:
            sums = [special.logsumexp(power * alive) for power in (1, 2)]
            self._log_sums = np.logaddexp(self._log_sums, sums)
        self.samples += len(shares)
        if self.effective_sample_size:
            variance = max(self.samples / self.effective_sample_size - 1, 0.0)
            self.outlook = Outlook(self.log_cap - self.estimate, variance)

    @property
    def estimate(self) -> float:
        return self.log_cap + float(self._log_sums[0]) - math.log(max(self.samples, 1))

    @property
    def effective_sample_size(self) -> float:
        total, squares = self._log_sums
        return math.exp(2 * total - squares) if total > -math.inf else 0.0

    @property
    def lower(self) -> float:
        return self.log_cap + self._weights.log_bound - ROUNDING * abs(self.log_cap)

    @property
    def upper(self) -> float:
        return self.log_cap + math.log(-math.expm1(min(self._shortfalls.log_bound, -1e-11)))
