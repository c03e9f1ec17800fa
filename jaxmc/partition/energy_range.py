"""What the tables alone say about beta times the energy, and so about log Z."""

import math
from typing import NamedTuple

import numpy as np

from jaxmc.models import Factors
from jaxmc.partition.answer import Answer, Interval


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
    def of(cls, factors: Factors, beta: float = 1.0) -> "EnergyRange":
        mean, terms, magnitude = -factors.constant, 0, abs(factors.constant)
        for scopes, tables in factors.blocks:
            axes = tuple(range(1, tables.ndim))
            least, most = tables.min(axis=axes), tables.max(axis=axes)
            mean -= float(tables.mean(axis=axes).sum())
            terms += int((least < most).sum())
            magnitude += scopes.shape[1] * float(np.maximum(most, -least).sum())
        unit = cls(*factors.energy_bounds(), mean, terms, magnitude, factors.log_configurations)
        return unit.scaled(beta)

    def scaled(self, beta: float) -> "EnergyRange":
        lowest, highest = sorted([beta * self.lowest, beta * self.highest])
        return self._replace(
            lowest=lowest,
            highest=highest,
            uniform_mean=beta * self.uniform_mean,
            magnitude=abs(beta) * self.magnitude,
        )

    def shifted(self, by: float) -> "EnergyRange":
        ends = {name: getattr(self, name) + by for name in ("lowest", "highest", "uniform_mean")}
        return self._replace(**ends)

    @property
    def width(self) -> float:
        return self.highest - self.lowest

    @property
    def is_flat(self) -> bool:
        """Whether the energy is constant, as far as float64 can tell from log Z."""
        return self.width <= math.ulp(0.5)

    @property
    def log_least_probability(self) -> float:
        return -self.log_configurations - self.width

    def certain_interval(self) -> Interval:
        """Jensen's inequality from below, and the chord of exp over the range from above."""
        lower = self.log_configurations - self.uniform_mean
        rise = self.uniform_mean - self.lowest
        share_high = min(max(rise / self.width, 0.0), 1.0) if self.width else 0.0
        chord = 1 - share_high + share_high * math.exp(-self.width)
        upper = self.log_configurations - self.lowest + math.log(chord or 1.0)
        rounding = 1e-13 * (abs(self.lowest) + abs(self.highest) + self.log_configurations)
        return Interval(lower, max(lower, upper), (lower + upper) / 2).widened(rounding)

    def flat_answer(self) -> Answer:
        """For a range that `is_flat`."""
        return Answer.exact(self.log_configurations - self.lowest)._replace(beta_energy=self.lowest)
