"""The models that `certify` runs, and what each is compared with."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxmc
from experiments.partition.scoring import exact_log_z

CRITICAL_K = math.log(1 + math.sqrt(2)) / 2
# Open along its length, a strip is narrow enough to eliminate.
CYLINDER = (True, False)


class LargeCase(NamedTuple):
    """`reference(model, beta)` is the log Z that `source` names."""

    name: str
    build: Callable[[], jaxmc.Model]
    beta: float
    source: str = "none"
    reference: Callable[[jaxmc.Model, float], float] | None = None


def torus(side: int, beta: float) -> LargeCase:
    build = partial(jaxmc.ising, (side, side))
    return LargeCase(f"{side}x{side} torus", build, beta, "closed form", closed_form)


def closed_form(model: jaxmc.Model, beta: float) -> float:
    return float(jaxmc.exact.ising_torus(model.shape, beta).log_z)


def glass(shape: tuple[int, int], periodic: bool | tuple[bool, bool] = True) -> jaxmc.Model:
    """Couplings of +-1, and standard normal fields."""
    random = np.random.default_rng(0)
    couplings = random.choice([-1.0, 1.0], size=(2, *shape))
    return jaxmc.ising(shape, couplings, random.normal(size=shape), periodic)


def scaled_from_small_potts(model: jaxmc.Model, beta: float) -> float:
    """Not exact, but a hot torus's log Z per site depends on its size only by loops around it."""
    small = jaxmc.potts((6, 6))
    return exact_log_z(small, beta) * model.size / small.size


CASES = [
    torus(64, 0.2),
    torus(256, 0.2),
    torus(64, 0.3),
    torus(16, CRITICAL_K),
    LargeCase("32x32 glass", partial(glass, (32, 32)), 0.25),
    LargeCase(
        "12x32 glass strip", partial(glass, (12, 32), CYLINDER), 0.25, "elimination", exact_log_z
    ),
    LargeCase(
        "16x16 Potts", partial(jaxmc.potts, (16, 16)), 0.3, "6x6, scaled", scaled_from_small_potts
    ),
    LargeCase(
        "8x16 Potts strip",
        partial(jaxmc.potts, (8, 16), periodic=CYLINDER),
        0.3,
        "elimination",
        exact_log_z,
    ),
]
QUICK_CASES = CASES[:1]
