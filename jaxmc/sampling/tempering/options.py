"""What a user may choose about parallel tempering."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxmc.models import Model
from jaxmc.support import checks

# The barrier between infinite and zero temperature is about 0.7 sqrt(bits), and round trips are
# quickest with two rungs for each unit of it.
_RUNGS_PER_ROOT_BIT = 1.5
_FEWEST_FREE_RUNGS, _MOST_FREE_RUNGS = 6, 127
_VECTOR_LENGTH = 8


@dataclasses.dataclass(frozen=True)
class Tempering:
    """Parallel tempering, as a `kernel` of `sample` or `marginals`. "tempering" is `Tempering()`.

    Each chain becomes a ladder of replicas. Every beta asked for is a rung; the others are placed
    during warm-up so that all neighbours swap about equally often.

    Args:
        rungs: the replicas of each chain; by default it grows as the root of the model's size.
        hottest: the beta that the ladder reaches down to. The kernel must mix quickly there.
        kernel: what moves each replica between swaps.
    """

    rungs: int | None = None
    hottest: float = 0.0
    kernel: Any = "gibbs"

    def __post_init__(self) -> None:
        if self.rungs is not None:
            checks.integer("rungs", self.rungs, minimum=2)
        if not math.isfinite(checks.number("hottest", self.hottest)):
            raise ValueError(f"hottest must be finite, got {self.hottest}")

    def rungs_for(self, model: Model, betas: int) -> int:
        if self.rungs is not None:
            name = "rungs (one for each beta, and one for the hottest)"
            return checks.integer(name, self.rungs, minimum=betas + 1)
        bits = (model.size - len(model.observed)) * math.log2(model.max_states)
        free = np.clip(_RUNGS_PER_ROOT_BIT * math.sqrt(bits), _FEWEST_FREE_RUNGS, _MOST_FREE_RUNGS)
        return _VECTOR_LENGTH * math.ceil((free + betas) / _VECTOR_LENGTH)
