"""What `marginals` returns."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.marginal.labels import Labels
from jaxmc.marginal.trust import explain
from jaxmc.support.pytree import PyTree, is_traced, static
from jaxmc.support.table import Table, with_error

_MOST_ROWS = 12
_MOST_STATES = 5


class Marginals(PyTree):
    """Each variable's distribution, and how far to trust it. A vector of betas adds a first axis.

    Exact answers are NumPy arrays in float64, with an R-hat of 1 and an infinite sample size.
    """

    probabilities: Float[Any, "... max_states"]
    """([betas,] *shape, max_states), by state and padded with zeros. An Ising -1 is state 0."""
    standard_errors: Float[Any, "... max_states"]
    """Zero only for what is certain, and NaN where unknown. Rely on them only if `converged`."""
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
    """What ended the run early, if anything did."""
    _labels: Labels = static()

    @property
    def converged(self) -> Bool[Any, "..."]:
        return self.problems == 0

    @property
    def notes(self) -> list[str]:
        """Each problem in words with its remedy, and any early stop."""
        self._require_concrete("notes")
        betas_with: dict[str, dict[str, None]] = {}
        for beta, problems in zip(np.ravel(self.beta), np.ravel(self.problems), strict=True):
            for reason in explain(int(problems)):
                betas_with.setdefault(reason, {})[f"{beta:.6g}"] = None
        notes = [
            f"at beta {', '.join(betas)}: {reason}" if np.ndim(self.beta) else reason
            for reason, betas in betas_with.items()
        ]
        return notes + self._stop_notes()

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON, with None for what is unknown or infinite.

        `marginals` and `standard_errors` are `{variable: {state: number}}`. For a vector of betas,
        or the result of a `vmap`, `rows` takes their place, with one such dictionary for each.
        """
        self._require_concrete("to_dict()")
        shared = {"orbits": self.orbits, "method": self.method, "sweeps": int(np.min(self.sweeps))}
        rows = [
            {
                "beta": _finite(float(beta)),
                "marginals": self._by_name(probabilities),
                "standard_errors": self._by_name(errors),
                "converged": not problems,
                **shared,
                "notes": explain(int(problems)) + self._stop_notes(),
            }
            for beta, problems, probabilities, errors in self._rows()
        ]
        if not np.ndim(self.beta):
            return rows[0]
        converged = bool(np.all(self.converged))
        return {"rows": rows, "converged": converged, **shared, "notes": self.notes}

    def _table(self) -> Table:
        """The first few states of the first few variables, at the first few betas."""
        labels, by_beta, batched = self._labels, self._rows(), bool(np.ndim(self.beta))
        states, shown = labels.values[:_MOST_STATES], by_beta[:_MOST_ROWS]
        variables = range(min(labels.size, _MOST_ROWS // len(shown)))
        cells = []
        for beta, _, probabilities, errors in shown:
            for index in variables:
                real = range(len(labels.states(index)))[: len(states)]
                numbers = [with_error(probabilities[index, s], errors[index, s]) for s in real]
                names = [f"{beta:.6g}"] * batched + [labels.variable(index)]
                cells.append(names + numbers + [""] * (len(states) - len(real)))
        header = ["beta"] * batched + ["variable", *(f"P({state})" for state in states)]
        counts = {
            "variables": (len(variables), labels.size),
            "states": (len(states), len(labels.values)),
            "betas": (len(shown), len(by_beta)),
        }
        cuts = [
            f"{some} of {total} {name}" for name, (some, total) in counts.items() if some < total
        ]
        omitted = [f"showing {', '.join(cuts)}; the rest is in .probabilities"] if cuts else []
        return Table(self._title(), header, cells, omitted + self.notes)

    def __repr__(self) -> str:
        is_plain = isinstance(self.probabilities, Array | np.ndarray) and not is_traced(self)
        return self._table().text() if is_plain else "Marginals(...)"

    def _repr_html_(self) -> str:
        return self._table().html()

    def _title(self) -> str:
        if self.method == "exact":
            return "Exact marginals"
        verdict = "converged" if np.all(self.converged) else "NOT converged"
        return (
            f"Marginals by {self.method}, {verdict} (sweeps {np.min(self.sweeps)}, orbits "
            f"{self.orbits}, R-hat {np.max(self.r_hat):.3f}, "
            f"ESS {np.min(self.effective_sample_size):.0f})"
        )

    def _stop_notes(self) -> list[str]:
        if self.stopped_by is None:
            return []
        return [f"stopped by {self.stopped_by}, with {np.min(self.sweeps)} sweeps measured"]

    def _rows(self) -> list[tuple[Any, Any, np.ndarray, np.ndarray]]:
        """Each beta with its problems, and its probabilities and errors by flat variable."""
        shape = (-1, self._labels.size, len(self._labels.values))
        arrays = (np.asarray(a).reshape(shape) for a in (self.probabilities, self.standard_errors))
        return list(zip(np.ravel(self.beta), np.ravel(self.problems), *arrays, strict=True))

    def _by_name(self, array: np.ndarray) -> dict[str, dict[str, float | None]]:
        labels = self._labels
        return {
            labels.variable(index): dict(zip(labels.states(index), map(_finite, row), strict=False))
            for index, row in enumerate(array.tolist())
        }

    def _require_concrete(self, name: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"{name} needs concrete values: return the result from jit or vmap first"
            )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
