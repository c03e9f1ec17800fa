"""Mini-buckets as a proposal whose importance weights never exceed their bound."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmc.exact.tables import LOWEST, Table
from jaxmc.models import Model
from jaxmc.support.deadline import NEVER, STEP, Deadline


class Bucket(NamedTuple):
    factors: list[Table]
    messages: list[Table]


class MiniBuckets(NamedTuple):
    """Tables name a variable by its place in `variables`, the order of elimination."""

    model: Model
    log_bound: float
    is_exact: bool
    constant: float
    variables: Int[np.ndarray, " free"]
    buckets: list[Bucket]

    @property
    def lookups(self) -> int:
        """What one draw costs, in states that are read."""
        tables = (table for bucket in self.buckets for kind in bucket for table in kind)
        return sum(len(table.scope) for table in tables) + 4 * len(self.buckets) + 1

    def draw(
        self, random: np.random.Generator, samples: int, deadline: Deadline = NEVER
    ) -> tuple[Int[np.ndarray, "variables samples"], Float[np.ndarray, " samples"]]:
        """States and their log weights. Each variable follows its bucket, given the later ones.

        The model is the bound times a geometric mean of the mini-buckets' conditionals for each
        variable. Such a mean sums to at most 1, and a weight is the bound times those sums.
        """
        sizes = self.model.cardinalities[self.variables].tolist()
        drawn, columns = np.zeros((len(sizes), samples), np.intp), np.arange(samples)
        log_weights = np.full(samples, self.constant)
        for place in reversed(range(len(sizes))):
            deadline.spend((STEP + samples * sizes[place]) * sum(map(len, self.buckets[place]), 1))
            own, received = (
                _open_entries(tables, drawn, sizes[place]) for tables in self.buckets[place]
            )
            logits = own + received
            peaks = logits.max(axis=0, initial=LOWEST)
            with np.errstate(under="ignore"):
                running = np.exp(logits - peaks).cumsum(axis=0)
            totals, alive = running[-1], running[-1] > 0
            drawn[place] = (running < (1 - random.random(samples)) * totals).sum(axis=0)
            # The factors' own entry is in both the target and the proposal, and cancels.
            guess = np.where(alive, received[drawn[place], columns], 0.0)
            gain = peaks + np.log(np.where(alive, totals, 1.0)) - guess
            log_weights += np.where(alive, gain, -math.inf)
        states = np.zeros((self.model.size, samples), self.model.dtype)
        states[self.model.observed] = np.reshape(self.model.observed_states, (-1, 1))
        states[self.variables] = drawn
        return states, log_weights


def _open_entries(
    tables: list[Table], drawn: np.ndarray, states: int
) -> Float[np.ndarray, "states samples"]:
    """The sum of the tables at each state of their first variable."""
    total = np.zeros((states, drawn.shape[1]))
    for scope, values in tables:
        total += values[(slice(None), *drawn[scope[1:]])].reshape(states, -1)
    return total
