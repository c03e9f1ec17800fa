"""What the estimators over a TPA schedule have in common."""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple

import numpy as np

from jaxmc.kernels.packed import PackedGibbs
from jaxmc.kernels.rounding import (
    DRAW_RESPONSE,
    FLOAT32_ERROR,
    HOST_DRAW_ERROR,
    draw_error,
    exp_error,
)
from jaxmc.partition.answer import Interval
from jaxmc.partition.budget import Budget
from jaxmc.partition.mixing import Mixing
from jaxmc.partition.paired.draws import Problem
from jaxmc.partition.paired.proofs import Proof
from jaxmc.partition.request import TRY_EXACT
from jaxmc.support.errors import IntractableError


class Outcome(NamedTuple):
    interval: Interval
    beta_energy: float


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    problem: Problem
    epsilon: float
    delta: float

    needs_every_beta: ClassVar[bool] = False
    """Whether mixing must be known at every beta on the way, and not only at a schedule's."""

    @abc.abstractmethod
    def forecast(self, mixing: Mixing) -> float:
        """Roughly the spin updates that `estimate` needs."""

    @abc.abstractmethod
    def estimate(self, proof: Proof, random: np.random.Generator, budget: Budget) -> Outcome | None:
        """What holds when the work or the budget ends; None if nothing was measured."""

    def rounding_margin(self, mixing: Mixing, means: int = 2) -> float:
        """A first-order allowance for float32 means and energies, and for rounded thresholds."""
        energies, model = self.problem.energies, self.problem.model
        drawn = HOST_DRAW_ERROR if PackedGibbs.fits(model) else draw_error(model.max_states)
        bias = 8 * FLOAT32_ERROR * energies.magnitude + DRAW_RESPONSE * drawn * energies.spread
        margin = (2 * FLOAT32_ERROR + exp_error()) * means + bias / (1 - mixing.norm)
        if margin > math.log1p(self.epsilon) / 2:
            raise IntractableError(
                f"epsilon must be at least {2 * margin:.1g} here, as float32 rounding can move "
                f"log Z by {margin:.1g}; got {self.epsilon}. Or {TRY_EXACT}"
            )
        return margin
