"""The protocols of annealing. All chains of a batch follow one schedule."""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Float, Int, Key

from jaxmc.kernels import rounding
from jaxmc.kernels.base import Kernel
from jaxmc.models import Model
from jaxmc.support.pytree import PyTree

# (keys, one row of the schedule, state) to the next state and each chain's gain in log weight.
Step: TypeAlias = Callable[[Key[Array, " chains"], Any, Any], tuple[Any, Float[Array, " chains"]]]


class Mover(PyTree, abc.ABC):
    """Sweeps whose beta is read from a schedule."""

    kernel: Kernel
    model: Model

    def rows(self, before: np.ndarray, after: np.ndarray) -> Any:
        """On the host: arrays with a first axis of sweeps, for sweeps between these betas."""
        return np.stack([before, after - before], axis=1)

    @abc.abstractmethod
    def stepper(self, chains: int) -> Step:
        """Do what does not depend on beta, and return one sweep."""


class Path(Mover):
    """Annealed importance sampling: from pi(b), the weight to b' has the mean Z(b') / Z(b).

    A variable's update also moves its factors' betas, each by the sweep's step over the factor's
    arity, and the variable is summed out of the weight for that move. The tables must be finite.
    """

    @property
    def draw_error(self) -> float:
        """Bound the total variation between a variable's draw and its conditional."""
        return rounding.draw_error(self.model.max_states)

    @property
    def gain_error(self) -> float:
        """Bound the relative error of a variable's gain in log weight."""
        return rounding.gain_error()


class BoundingChains(Mover):
    """A lower and an upper Ising chain at a fixed beta, which enclose a chain from any start."""

    @abc.abstractmethod
    def farthest_apart(self, chains: int) -> Any:
        """The state that encloses every configuration."""

    @abc.abstractmethod
    def ends(self, state: Any) -> Int[Array, "2 chains *shape"]:
        """The two bounds. Where they are equal, every chain has reached that configuration."""
