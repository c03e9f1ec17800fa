"""Measure one method on one model, over a range of epsilon."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from experiments.partition import scoring
from experiments.partition.internals import kolmogorov_count
from experiments.partition.paper import DELTA, Subject


class Effort(NamedTuple):
    """Each point is `runs` runs, but for a baseline that would need more than `longest_run`."""

    runs: int
    longest_run: float


class Point(NamedTuple):
    """Only the baseline has a `computed` count, and it has no trials where it is too long."""

    epsilon: float
    trials: list[scoring.Trial]
    computed: float | None

    @property
    def updates(self) -> float:
        counts = [trial.updates for trial in self.trials]
        return statistics.median(counts or [self.computed])

    @property
    def error(self) -> float:
        """The mean relative error in Z."""
        return statistics.fmean([trial.relative_error for trial in self.trials] or [math.nan])


class Curve(NamedTuple):
    subject: Subject
    method: str
    block_length: int | None
    points: list[Point]


def measure(
    subject: Subject,
    method: str,
    epsilons: Sequence[float],
    effort: Effort,
    block_length: int | None = None,
) -> Curve:
    model, beta = subject.model, subject.beta
    exact = scoring.exact_log_z(model, beta)
    settings = {"method": method, "delta": DELTA, "block_length": block_length}

    def point(epsilon: float) -> Point:
        computed = kolmogorov_count(model, beta, epsilon, DELTA) if method == "kolmogorov" else None
        is_too_long = computed is not None and computed > effort.longest_run
        trials = [
            scoring.run_trial(seed, model, beta, exact, epsilon=epsilon, **settings)
            for seed in range(0 if is_too_long else effort.runs)
        ]
        return Point(epsilon, trials, computed)

    return Curve(subject, method, block_length, [point(epsilon) for epsilon in epsilons])
