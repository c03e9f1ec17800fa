"""Where Lambda comes from: Dobrushin's condition, the caller, or chains that coalesce."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxmc.kernels.colouring import colour_graph, interaction_graph
from jaxmc.kernels.paths import bounding_chains
from jaxmc.models import Ising
from jaxmc.partition.budget import Budget
from jaxmc.partition.coalescence import Coalescer
from jaxmc.partition.mixing import Mixing
from jaxmc.partition.paired.draws import Problem

_PAIRS = 512
_LONGEST_PROBE = 2048


@dataclasses.dataclass(frozen=True)
class Proof:
    """`mixing` holds at every beta from 0 to the target, if an assumption does."""

    mixing: Mixing
    is_assumed: bool = False

    share_of_delta: ClassVar[float] = 0.0

    def along(self, betas: np.ndarray) -> Mixing:
        """A bound that holds at each of these betas."""
        return self.mixing


@dataclasses.dataclass(frozen=True, kw_only=True)
class CoalescenceProof(Proof):
    """Here `mixing` is only a pilot's guess, and `along` does the proving."""

    coalescer: Coalescer
    sweeps: int
    delta: float

    share_of_delta = 0.1

    @classmethod
    def attempt(
        cls, problem: Problem, delta: float, random: np.random.Generator, budget: Budget
    ) -> "CoalescenceProof | None":
        """For an Ising model of two colours whose bounding chains meet soon enough."""
        model = problem.model
        bounds = bounding_chains(model)
        if bounds is None or not isinstance(model, Ising) or not _has_two_colours(model):
            return None
        coalescer = Coalescer(bounds, _PAIRS, random, budget)
        times = coalescer.probe(problem.beta, _LONGEST_PROBE)
        if times is None:
            return None
        sweeps, delta = times.sweeps_for(4 / _PAIRS), cls.share_of_delta * delta
        guess = coalescer.mixing(problem.beta, sweeps, delta)
        return cls(guess, coalescer=coalescer, sweeps=sweeps, delta=delta)

    def along(self, betas: np.ndarray) -> Mixing:
        each = (self.coalescer.mixing(beta, self.sweeps, self.delta / len(betas)) for beta in betas)
        return max(each, key=lambda mixing: mixing.norm)


def _has_two_colours(model: Ising) -> bool:
    graph = interaction_graph(model.size, [model.structure.edge_list()], np.zeros(model.size, bool))
    return bool(colour_graph(graph).max() <= 1)
