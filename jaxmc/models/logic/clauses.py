"""Ground formulas as arrays of literals.

An *indicator* says that one variable is in one state. They are numbered from 1, by variable
and then by state; number 0 never holds. A *literal* is twice an indicator, plus 1 if negated.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxmc.support.pytree import StaticArray

FALSE, TRUE = 0, 1
HARD = -1


@dataclasses.dataclass(frozen=True)
class GroundFormulas:
    """Equally shaped ground formulas, each a conjunction of clauses or, if `negated`, its opposite.

    Attributes:
        literals: (formulas, clauses, width). A clause is padded with FALSE, and a spare clause
            holds a TRUE. Every formula names at least one variable.
        sources: the number of each one's weight, or HARD if it must hold.
    """

    literals: StaticArray
    sources: StaticArray
    negated: bool = False


class Indicators:
    """Between (variable, state) pairs and literals."""

    def __init__(self, cardinalities: np.ndarray) -> None:
        self.first = 1 + np.cumsum(cardinalities, dtype=np.int64) - cardinalities
        variables = np.repeat(np.arange(len(cardinalities), dtype=np.int32), cardinalities)
        states = np.arange(1, len(variables) + 1) - self.first[variables]
        # Indicator 0 belongs to no variable, and asks for a state that none has.
        self.variable = np.r_[np.int32(-1), variables]
        self.state = np.r_[-1, states].astype(np.int32)

    def literal(self, variables: Any, states: Any, negated: Any = False) -> np.ndarray:
        return (2 * (self.first[variables] + states) + negated).astype(np.int32)

    def variables_in(self, literals: np.ndarray) -> np.ndarray:
        """The variable of each literal, and -1 for FALSE and TRUE."""
        return self.variable[literals >> 1]

    def truths(self, states: Int[Any, " variables"]) -> Bool[Any, " literals"]:
        """The value of every literal in one configuration, on the host or under `jit`."""
        holds = states[np.maximum(self.variable, 0)] == self.state
        return (holds[:, None] ^ np.array([[False, True]])).reshape(-1)

    def certain(self, possible: Bool[np.ndarray, " indicators"]) -> np.ndarray:
        """The indicators that must hold, being the only possible ones of their variables."""
        choices = np.add.reduceat(possible, self.first, dtype=np.int32)
        return possible & (choices[self.variable] == 1)

    def sure_literals(self, possible: np.ndarray) -> Bool[np.ndarray, " literals"]:
        """The literals that hold in all of their variable's possible states."""
        return np.c_[self.certain(possible), ~possible].reshape(-1)

    def enforce(self, literals: Bool[np.ndarray, " literals"], possible: np.ndarray) -> None:
        """Strike from `possible` the states in which any of the marked literals is false."""
        wanted, unwanted = literals.reshape(-1, 2).T
        demands = np.add.reduceat(wanted, self.first, dtype=np.int32)[self.variable]
        possible &= ~unwanted & (demands == wanted)

    def without_state(self, possible: np.ndarray) -> Int[np.ndarray, " variables"]:
        """The variables that have no possible state."""
        return np.flatnonzero(~np.logical_or.reduceat(possible, self.first))

    def scopes(self, literals: np.ndarray) -> Int[np.ndarray, "formulas places"]:
        """Each formula's distinct variables in falling order, padded with -1."""
        variables = -np.sort(-self.variables_in(literals).reshape(len(literals), -1), axis=1)
        repeated = variables[:, 1:] == variables[:, :-1]
        if repeated.any():
            variables[:, 1:][repeated] = -1
            variables = -np.sort(-variables, axis=1)
        return variables[:, : int((variables >= 0).any(axis=0).sum())]


def holds(formulas: GroundFormulas, truths: Bool[Any, " literals"]) -> Bool[Any, " formulas"]:
    return truths[formulas.literals.array].any(axis=2).all(axis=1) ^ formulas.negated
