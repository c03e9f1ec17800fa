"""What the tables alone say about beta times the energy, and so about log Z."""

import math
from typing import NamedTuple

import numpy as np

from jaxmc.models import Factors
from jaxmc.partition.result import Interval


class EnergyRange(NamedTuple):
    """Facts about beta E for a model with no zeros."""

    lowest: float
    highest: float
    uniform_mean: float
    terms: int
    """The number of factors that are not constant."""
    magnitude: float
    """The sum over factors of arity times largest |entry|, which scales rounding errors."""
    log_configurations: float

    @classmethod
    def of(cls, factors: Factors, beta: float) -> "EnergyRange":
        mean, terms, magnitude = -factors.constant, 0, abs(factors.constant)
        for scopes, tables in factors.blocks:
            axes = tuple(range(1, tables.ndim))
            least, most = tables.min(axis=axes), tables.max(axis=axes)
            mean -= float(tables.mean(axis=axes).sum())
            terms += int((least < most).sum())
            magnitude += scopes.shape[1] * float(np.maximum(most, -least).sum())
        lowest, highest = sorted(beta * bound for bound in factors.energy_bounds())
        return cls(
            lowest, highest, beta * mean, terms, abs(beta) * magnitude, factors.log_configurations
        )

    @property
    def width(self) -> float:
        return self.highest - self.lowest

    @property
    def log_least_probability(self) -> float:
        return -self.log_configurations - self.width

    def certain_interval(self) -> Interval:
        """Jensen's inequality from below, and the chord of exp over the range from above."""
        lower = self.log_configurations - self.uniform_mean
        if self.width == 0:
            return Interval(lower, lower, lower)
        share_high = min(max((self.uniform_mean - self.lowest) / self.width, 0.0), 1.0)
        chord = 1 - share_high + share_high * math.exp(-self.width)
        upper = self.log_configurations - self.lowest + math.log(chord or 1.0)
        return Interval(lower, max(lower, upper), (lower + upper) / 2)
