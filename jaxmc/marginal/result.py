"""The queried marginals by name: as a short table, and for JSON.

What `marginals` returns.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmc.marginal.diagnostics import ModeProblem, explain
from jaxmc.marginal.labels import Distribution, Labels, row_of
from jaxmc.sampling.ladder import Ladder
from jaxmc.support.errors import warn
from jaxmc.support.pytree import PyTree, is_traced, static
from jaxmc.support.results import (
    Tabulated,
    flags,
    for_json,
    notes_by_beta,
    require_concrete,
    stop_notes,
)
from jaxmc.support.table import Table, with_error

_MOST_ROWS = 12
_MOST_STATES = 5
_MOST_NAMED_STATES = 8
_MOST_JOINTS = 4
_NOT_SAMPLED = ("exact", "mean-field", "bp")


def overview(
    title: str,
    labels: Labels,
    by_beta: list[tuple[Any, np.ndarray, np.ndarray]],
    batched: bool,
    notes: list[str],
) -> Table:
    """The first few states of the first few variables, at the first few betas."""
    shown = by_beta[:_MOST_ROWS]
    rows = list(itertools.islice(labels.rows(), _MOST_ROWS // len(shown)))
    if labels.names:
        states = max(len(labels.states(row)) for row in rows)
        most, lines = _MOST_NAMED_STATES, _line_for_each_state
        header = ["variable", "state", "P"]
    else:
        states, most, lines = len(labels.values), _MOST_STATES, _one_line
        header = ["variable", *(f"P({state})" for state in labels.values[:most])]
    cells = []
    for (beta, probabilities, errors), row in itertools.product(shown, rows):
        real = labels.states(row)[:most]
        numbers = map(with_error, *row_of(probabilities, errors, row, len(real)))
        for line in lines(row.name, dict(zip(real, numbers, strict=True))):
            cells.append([f"{beta:.6g}"] * batched + line + [""] * (len(header) - len(line)))
    counts = {
        "variables": (len(rows), labels.count),
        "states": (min(states, most), states),
        "betas": (len(shown), len(by_beta)),
    }
    cuts = [f"{some} of {total} {name}" for name, (some, total) in counts.items() if some < total]
    omitted = [f"showing {', '.join(cuts)}; the rest is in .probabilities"] if cuts else []
    return Table(title, ["beta"] * batched + header, cells, omitted + notes)


def _one_line(name: str, numbers: dict[str, str]) -> list[list[str]]:
    return [[name, *numbers.values()]]


def _line_for_each_state(name: str, numbers: dict[str, str]) -> list[list[str]]:
    return [["" if later else name, *pair] for later, pair in enumerate(numbers.items())]


def by_name(labels: Labels, probabilities: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """`marginals` and `standard_errors`, each as `{variable: {state: number}}`."""
    named: dict[str, Any] = {"marginals": {}, "standard_errors": {}}
    for row in labels.rows():
        states = labels.states(row)
        arrays = row_of(probabilities, errors, row, len(states))
        for table, array in zip(named.values(), arrays, strict=True):
            table[row.name] = dict(zip(states, for_json(array), strict=True))
    return named


class Marginals(Tabulated, PyTree):
    """Each variable's distribution, and how far to trust it. A vector of betas adds a first axis.

    Exact answers are NumPy arrays in float64, with an R-hat of 1 and an infinite sample size.
    """

    probabilities: Float[Any, "... max_states"]
    """([betas,] *shape, max_states), by state and padded with zeros. An Ising -1 is state 0."""
    standard_errors: Float[Any, "... max_states"]
    """Zero only for what is certain, and NaN where unknown. Rely on them only if `converged`."""
    joint: tuple[Distribution, ...]
    """A table for each tuple that was asked for."""
    beta: Float[Any, "..."]
    r_hat: Float[Any, "..."]
    """The largest split R-hat of the probabilities."""
    effective_sample_size: Float[Any, "..."]
    """The smallest of the probabilities', over all chains."""
    problems: Int[Any, "..."]
    """One bit for each reason why the result is not converged; `notes` spells them out."""
    sweeps: Int[Any, "..."]
    """How many sweeps were measured."""
    orbits: int = static()
    """How many classes of variables the symmetries in use leave."""
    method: str = static()
    """The method that gave the answer, which is never "auto"."""
    stopped_by: str | None = static()
    """What ended the run early, if anything did: "time_limit" or "interrupt"."""
    _labels: Labels = static()
    tempering: Ladder | None = None
    """The ladder's betas, swap rates and round trips, under parallel tempering."""

    __iter__ = None

    def __getitem__(self, variable: Any) -> Distribution:
        """The distribution of a flat index, a lattice site or an atom such as "Smokes(Anna)"."""
        labels, row = self._labels, self._labels.find(variable)
        probabilities, errors = self._flat()
        arrays = row_of(probabilities, errors, row, len(labels.states(row)))
        return Distribution.of(*arrays, labels, [row])

    @property
    def converged(self) -> Bool[Any, "..."]:
        return self.problems == 0

    @property
    def notes(self) -> list[str]:
        """Each problem in words with its remedy, and any early stop."""
        require_concrete("notes", self)
        reasons = zip(
            np.ravel(self.beta), map(explain, np.ravel(self.problems).tolist()), strict=True
        )
        problems = notes_by_beta(reasons, batched=np.ndim(self.beta) > 0)
        return problems + self._stop_notes()

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON, with None for what is unknown or infinite.

        `marginals` and `standard_errors` are `{variable: {state: number}}` for the query, and
        `joint` lists any joint tables. For a vector of betas, or the result of a `vmap`, `rows`
        takes their place, with one such dictionary for each.
        """
        require_concrete("to_dict()", self)
        shared = {"orbits": self.orbits, "method": self.method, "sweeps": int(np.min(self.sweeps))}
        if self.tempering is not None:
            shared["tempering"] = self.tempering.to_dict()
        cases = zip(np.ndenumerate(np.asarray(self.problems)), self._rows(), strict=True)
        rows = [
            {
                "beta": for_json(beta),
                **by_name(self._labels, probabilities, errors),
                **self._joint_at(place),
                "converged": not problems,
                **shared,
                "notes": explain(int(problems)) + self._stop_notes(),
            }
            for (place, problems), (beta, probabilities, errors) in cases
        ]
        if not np.ndim(self.beta):
            return rows[0]
        converged = bool(np.all(self.converged))
        return {"rows": rows, "converged": converged, **shared, "notes": self.notes}

    def _stop_notes(self) -> list[str]:
        if self.stopped_by and self.method in _NOT_SAMPLED:
            return [f"stopped by {self.stopped_by}; allow more time for more iterations"]
        return stop_notes(self.stopped_by, self.sweeps)

    def _tables(self) -> list[Table]:
        rows = self._rows()
        main = overview(self._title(), self._labels, rows, bool(np.ndim(self.beta)), self.notes)
        if self.tempering is not None:
            main = dataclasses.replace(main, footer=[self.tempering.describe()])
        return [main, *(each._tables()[0] for each in self.joint[:_MOST_JOINTS])]

    def _title(self) -> str:
        if self.method in _NOT_SAMPLED:
            return heading(self)
        if self.method == "importance":
            size = np.min(self.effective_sample_size)
            return f"{heading(self)} (orbits {self.orbits}, ESS {size:.0f})"
        return (
            f"{heading(self)} (sweeps {np.min(self.sweeps)}, orbits {self.orbits}, "
            f"R-hat {np.max(self.r_hat):.3f}, ESS {np.min(self.effective_sample_size):.0f})"
        )

    def _flat(self) -> list[Any]:
        """The probabilities and errors, of shape ([betas,] variables, max_states)."""
        shape = (*np.shape(self.beta), math.prod(self._labels.shape), -1)
        return [array.reshape(shape) for array in (self.probabilities, self.standard_errors)]

    def _rows(self) -> list[tuple[Any, np.ndarray, np.ndarray]]:
        """Each beta, with its probabilities and errors by flat variable."""
        arrays = (np.asarray(a).reshape(-1, *a.shape[-2:]) for a in self._flat())
        return list(zip(np.ravel(self.beta), *arrays, strict=True))

    def _joint_at(self, place: tuple[int, ...]) -> dict[str, Any]:
        tables = jax.tree.map(lambda array: np.asarray(array)[place], self.joint)
        return {"joint": [each.to_dict() for each in tables]} if tables else {}


def with_problem(result: Marginals, problem: ModeProblem, holds: Any) -> Marginals:
    return dataclasses.replace(result, problems=result.problems | flags({problem: holds}))


def heading(result: Marginals) -> str:
    if result.method == "exact":
        return "Exact marginals"
    verdict = "converged" if np.all(result.converged) else "NOT converged"
    return f"Marginals by {result.method}, {'approximate' if _as_asked(result) else verdict}"


def _as_asked(result: Marginals) -> bool:
    """Whether all that is wrong is that an approximation was chosen."""
    return bool(np.all(np.asarray(result.problems) == ModeProblem.APPROXIMATE))


def warn_if_doubtful(result: Marginals) -> None:
    if not is_traced(result) and result.notes and not _as_asked(result):
        verdict = "converged, but were" if np.all(result.converged) else "did not converge:"
        warn(f"the marginals {verdict} {'. '.join(result.notes)}")
