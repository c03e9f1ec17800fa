"""Where along a path the log weight's variance arises, and schedules that spread it evenly.

A stretch of thermodynamic length l, crossed in n equal steps, adds the variance l^2 / n.
"""

from typing import NamedTuple

import numpy as np

_SEGMENTS = 16
# The share of steps that follows the first guess, so that a stretch that seemed quiet keeps some.
_CAUTION = 0.1


class Schedule(NamedTuple):
    """`sizes` are |beta| from 0. Weights are read at the indices `cuts`, among them `stops`."""

    sizes: np.ndarray
    cuts: np.ndarray
    stops: np.ndarray


class Profile:
    """For one sign of beta. `heat` is the |beta| at which a typical variable starts to freeze."""

    def __init__(self, heat: float, farthest: float) -> None:
        self._heat = heat
        # Piecewise linear in the first guess. Until a pilot has run, only its shape means anything.
        self._guesses = np.array([0.0, self._guess(farthest)])
        self._lengths = self._guesses.copy()
        self.is_measured = False

    def length(self, size: float) -> float:
        return float(np.interp(self._guess(size), self._guesses, self._lengths))

    def schedule(self, stops: np.ndarray, steps: int) -> Schedule:
        """About `steps` steps of equal length, through each of the rising `stops`."""
        shares = self._guesses / self._guesses[-1]
        measure = self._lengths + (_CAUTION * self._lengths[-1] or 1.0) * shares
        end = np.interp(self._guess(stops[-1]), self._guesses, measure)
        even = self._size(np.interp(np.arange(steps) / steps * end, measure, self._guesses))
        sizes = np.union1d(np.minimum(even, stops[-1]), stops)
        at_stops = np.searchsorted(sizes, stops)
        cuts = np.union1d(np.linspace(0, len(sizes) - 1, _SEGMENTS + 1).astype(int), at_stops)
        return Schedule(sizes, cuts, at_stops)

    def learn(self, schedule: Schedule, log_weights: np.ndarray) -> None:
        """From a batch's log weights at each cut, of shape (cuts, paths)."""
        variances = np.diff(log_weights, axis=0).var(axis=1, ddof=1)
        # Segments shorter than the chain's memory are correlated.
        if variances.sum() > 0:
            variances *= max(1.0, log_weights[-1].var(ddof=1) / variances.sum())
        lengths = np.append(0.0, np.sqrt(variances * np.diff(schedule.cuts)).cumsum())
        guesses = self._guess(schedule.sizes[schedule.cuts])
        beyond = self._guesses > guesses[-1]
        shift = lengths[-1] - self.length(schedule.sizes[-1])
        self._lengths = np.append(lengths, self._lengths[beyond] + shift)
        self._guesses = np.append(guesses, self._guesses[beyond])
        self.is_measured = True

    def _guess(self, size: np.ndarray | float) -> np.ndarray:
        """Length grows as beta squared while hot, and as its log once variables freeze."""
        ratio = np.asarray(size) / self._heat
        return np.minimum(ratio, 1) ** 2 + 2 * np.log(np.maximum(ratio, 1))

    def _size(self, guess: np.ndarray) -> np.ndarray:
        return self._heat * np.sqrt(np.minimum(guess, 1)) * np.exp(np.maximum(guess - 1, 0) / 2)
