"""Why a variational result may not be what was asked for.

What the results of mean field and belief propagation share.
"""

import abc
import enum
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.models.base import Model
from jaxmc.models.factors import Conditioned
from jaxmc.support import checks
from jaxmc.support.pytree import PyTree, is_traced
from jaxmc.support.results import Tabulated, notes_by_beta, require_concrete
from jaxmc.support.table import Table

_MOST_ROWS = 12


class Problem(enum.IntFlag):
    """The bits of a result's `problems`."""

    UNSETTLED = 1
    IMPOSSIBLE = 2
    INFEASIBLE = 4
    INVALID = 8
    COARSE = 16


_EXPLANATIONS = {
    Problem.UNSETTLED: "no fixed point was reached; {remedy}",
    Problem.IMPOSSIBLE: "the evidence is impossible, or the model allows no configuration",
    Problem.INFEASIBLE: (
        "no restart found an allowed configuration, so the bound is -inf and all else is unknown; "
        "raise restarts or iterations, and check that the evidence is possible"
    ),
    Problem.INVALID: (
        "beta times the model's parameters is NaN or overflows, or an observed value or the "
        "start is out of range"
    ),
    Problem.COARSE: (
        "the log weights in use are so large that rounding them may move the beliefs; write a "
        "forbidden entry as -inf, take out any huge constant, or enable float64"
    ),
}


def explain(bits: int, remedy: str = "") -> list[str]:
    return [text.format(remedy=remedy) for bit, text in _EXPLANATIONS.items() if bits & bit]


def first_problem(found: Mapping[Problem, Any]) -> Int[Array, ""]:
    """The first that holds, since each would also set off those after it."""
    bits = [jnp.int32(problem.value) for problem in found]
    return jnp.select([jnp.asarray(holds) for holds in found.values()], bits, jnp.int32(0))


def is_invalid(model: Model, free: Conditioned) -> Array:
    """What the model's constructor would have refused, had the values been concrete."""
    tables = [free.constant, *(block.log_tables for block in free.blocks)]
    valid = [jnp.all(table < jnp.inf) for table in tables]
    if model.evidence is not None:
        states = model.observed_states
        in_range = (states >= 0) & (states < model.cardinalities[model.observed])
        valid.append(jnp.all(in_range & (model.values_of(states) == model.evidence.values)))
    return ~jnp.stack(valid).all()


def raise_if_meaningless(problems: Any) -> None:
    """Under `jit` or `vmap` nothing can be raised, and the bits remain."""
    if not is_traced(problems):
        for problem in (Problem.INVALID, Problem.IMPOSSIBLE):
            if np.any(np.asarray(problems) & problem.value):
                raise ValueError(f"model has no distribution: {_EXPLANATIONS[problem]}")


class Approximation(Tabulated, PyTree, abc.ABC):
    """A vector of betas adds a first axis to every array."""

    _remedy: ClassVar[str]

    probabilities: Float[Array, "... max_states"]
    """([betas,] *shape, max_states), by state and padded with zeros. An Ising -1 is state 0."""
    log_z: Float[Array, "..."]
    entropy: Float[Array, "..."]
    beta: Float[Any, "..."]
    iterations: Int[Array, "..."]
    """How many were run."""
    problems: Int[Array, "..."]
    """Bits of `Problem`; `notes` spells them out."""

    @property
    def converged(self) -> Bool[Array, "..."]:
        """Whether a fixed point was reached. That does not make an approximation accurate."""
        return self.problems == 0

    @property
    def notes(self) -> list[str]:
        """Each problem in words, with its remedy."""
        require_concrete("notes", self)
        betas = np.ndenumerate(np.asarray(self.beta))
        remarks = ((beta, self._remarks(place)) for place, beta in betas)
        return notes_by_beta(remarks, batched=np.ndim(self.beta) > 0)

    @abc.abstractmethod
    def _title(self) -> str: ...

    def _remarks(self, place: tuple[int, ...]) -> list[str]:
        return explain(int(np.asarray(self.problems)[place]), self._remedy)

    def _tables(self) -> list[Table]:
        columns = (self.beta, self.log_z, self.entropy, self.iterations, self.converged)
        rows = [
            [f"{beta:.6g}", f"{log_z:.7g}", f"{entropy:.6g}", f"{count}", "yes" if done else "NO"]
            for beta, log_z, entropy, count, done in zip(*map(np.ravel, columns), strict=True)
        ]
        header = ["beta", "log Z", "entropy", "iterations", "converged"]
        footer = [f"showing {_MOST_ROWS} of {len(rows)} rows"] * (len(rows) > _MOST_ROWS)
        return [Table(self._title(), header, rows[:_MOST_ROWS], self.notes, footer)]


def checked_tolerance(tolerance: Any) -> float:
    if not 0 <= checks.number("tolerance", tolerance) < np.inf:
        raise ValueError(f"tolerance must be finite and at least 0, got {tolerance}")
    return float(tolerance)


def for_each_beta(solve: Callable[[Array], Any], betas: Array) -> Any:
    """In turn, so that each beta stops at its own iteration and one set of tables is held."""
    return jax.lax.map(solve, betas) if betas.ndim else solve(betas)


def padded(probabilities: Float[Array, "variables states"], max_states: int) -> Array:
    """The variable with the most states may be an observed one."""
    return jnp.pad(probabilities, ((0, 0), (0, max_states - probabilities.shape[1])))
