"""The Tootsie Pop algorithm (Huber and Schott) in Kolmogorov's form TPA(k, d).

A schedule runs from 0 to 1, as a share of the target beta.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from jaxmc.partition.energy_range import EnergyRange

THINNING = 64
_POINTS_PER_LOG_RANGE = 3.577


def run_count(energies: EnergyRange) -> int:
    """Kolmogorov's k. In units of a typical factor, the shifted energy runs from 1 to terms + 1."""
    return math.floor(THINNING * _POINTS_PER_LOG_RANGE * math.log(energies.terms + 1))


def shifted(energy: np.ndarray | float, energies: EnergyRange) -> np.ndarray:
    """beta E moved up to start at one typical factor's range, as TPA needs it positive."""
    return np.clip(energy - energies.lowest, 0, energies.width) + energies.width / energies.terms


def largest_drop(energies: EnergyRange) -> float:
    """A bound on ln Z(0) - ln Z for the shifted energy, whose mean only falls on the way."""
    return float(shifted(energies.uniform_mean, energies))


def expected_length(energies: EnergyRange) -> int:
    """About how many steps the schedule has. It errs high."""
    return 1 + math.ceil(run_count(energies) * largest_drop(energies) / THINNING)


def expected_rounds(energies: EnergyRange) -> int:
    """A batch goes on until its longest run ends, and each run's points are Poisson."""
    mean = largest_drop(energies)
    # The quantile is NaN for an astronomical mean.
    return 1 + math.ceil(np.fmax(special.pdtrik(1 - 1 / run_count(energies), mean), mean))


def tpa_points(
    random: np.random.Generator, draw: Callable[[np.ndarray], np.ndarray], runs: int
) -> np.ndarray:
    """The sorted points of all runs. `draw` gives a positive energy drawn at each position."""
    positions, points = np.zeros(runs), []
    while (positions < 1).any():
        positions = positions + random.exponential(size=runs) / draw(np.minimum(positions, 1))
        points.append(positions[positions < 1])
    return np.sort(np.concatenate(points))


def thinned_schedule(random: np.random.Generator, points: np.ndarray) -> np.ndarray:
    return np.concatenate([[0.0], points[random.integers(THINNING) :: THINNING], [1.0]])
