"""Values that carry their first two derivatives. JAX would need float64 switched on for this."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Jet:
    """f, f' and f'' at one point. Constants go on the right of an operator."""

    value: Any
    slope: Any = 0.0
    curvature: Any = 0.0

    def __add__(self, other: Any) -> "Jet":
        other = _as_jet(other)
        return Jet(
            self.value + other.value, self.slope + other.slope, self.curvature + other.curvature
        )

    def __sub__(self, other: Any) -> "Jet":
        return self + other * -1

    def __mul__(self, other: Any) -> "Jet":
        other = _as_jet(other)
        cross = 2 * self.slope * other.slope
        return Jet(
            self.value * other.value,
            self.slope * other.value + self.value * other.slope,
            self.curvature * other.value + cross + self.value * other.curvature,
        )

    def __pow__(self, power: float) -> "Jet":
        return self._chain(
            self.value**power,
            power * self.value ** (power - 1),
            power * (power - 1) * self.value ** (power - 2),
        )

    def exp(self) -> "Jet":
        value = np.exp(self.value)
        return self._chain(value, value, value)

    def log(self) -> "Jet":
        return self._chain(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def sum(self) -> "Jet":
        return Jet(self.value.sum(), self.slope.sum(), self.curvature.sum())

    def _chain(self, value: Any, slope: Any, curvature: Any) -> "Jet":
        return Jet(value, slope * self.slope, curvature * self.slope**2 + slope * self.curvature)


def _as_jet(value: Any) -> Jet:
    return value if isinstance(value, Jet) else Jet(value)
