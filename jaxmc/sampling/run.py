"""What `sample` returns, and its summary."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.sampling.problems import explain
from jaxmc.sampling.starts import State
from jaxmc.sampling.thermodynamics import QUANTITIES
from jaxmc.support.pytree import PyTree, is_traced, static
from jaxmc.support.table import Table, with_error

_COLUMNS = (
    "beta",
    *(name + suffix for name in QUANTITIES for suffix in ("", "_error")),
    "r_hat",
    "effective_sample_size",
    "converged",
)


class Run(PyTree):
    """Observables per variable, each with its standard error. A vector of betas adds a first axis.

    A model with no magnetisation has NaN for the three quantities that need one.
    """

    beta: Float[Array, "..."]
    energy: Float[Array, "..."]
    energy_error: Float[Array, "..."]
    abs_magnetization: Float[Array, "..."]
    abs_magnetization_error: Float[Array, "..."]
    heat_capacity: Float[Array, "..."]
    """beta^2 N Var(e)."""
    heat_capacity_error: Float[Array, "..."]
    susceptibility: Float[Array, "..."]
    """beta N Var(|m|)."""
    susceptibility_error: Float[Array, "..."]
    binder: Float[Array, "..."]
    """1 - <m^4> / (3 <m^2>^2)."""
    binder_error: Float[Array, "..."]
    r_hat: Float[Array, "..."]
    """The larger split R-hat of the energy and |m|."""
    effective_sample_size: Float[Array, "..."]
    """The smaller of the energy's and |m|'s, over all chains."""
    problems: Int[Array, "..."]
    """One bit for each reason why the run is not converged; `summary()` spells them out."""
    sweeps: Int[Array, "..."]
    """How many sweeps were measured."""
    state: State
    draws: Int[Array, "..."] | None
    """([betas,] chains, sweeps // thin, *shape), if `thin` was given."""
    observed: dict[str, Any]
    """The result of each of `observers`."""
    stopped_by: str | None = static()
    """What ended the run early, if anything did."""
    tempering: Any = None
    """The ladder's betas, swap rates and round trips, under parallel tempering."""
    realisations: int | None = static(default=None)
    """The length of a first axis of disorder realisations, if there is one."""

    @property
    def spins(self) -> Int[Array, "..."]:
        """The last configurations, ([betas,] chains, *shape)."""
        return self.state.spins

    @property
    def converged(self) -> Bool[Array, "..."]:
        return self.problems == 0

    def summary(self) -> "Summary":
        """A row for each beta, and for each entry of a `vmap`."""
        if is_traced(self):
            raise TypeError(
                "summary() needs concrete values: return the run from jit or vmap first"
            )
        columns = [np.ravel(getattr(self, name)).tolist() for name in _COLUMNS]
        rows = [dict(zip(_COLUMNS, row, strict=True)) for row in zip(*columns, strict=True)]
        betas_with: dict[str, list[str]] = {}
        for row, problems in zip(rows, np.ravel(self.problems), strict=True):
            for reason in explain(problems):
                betas_with.setdefault(reason, []).append(f"{row['beta']:.6g}")
        notes = [f"at beta {', '.join(betas)}: {reason}" for reason, betas in betas_with.items()]
        return Summary(rows, notes, int(np.min(self.sweeps)))

    def __repr__(self) -> str:
        is_plain = isinstance(self.energy, Array | np.ndarray) and not is_traced(self)
        return repr(self.summary()) if is_plain else "Run(...)"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """`rows` are plain dictionaries, ready for JSON or `pandas.DataFrame`."""

    rows: list[dict[str, Any]]
    notes: list[str]
    sweeps: int

    def table(self) -> Table:
        shown = [q for q in QUANTITIES if not all(math.isnan(row[q]) for row in self.rows)]
        cells = [
            [
                f"{row['beta']:.6g}",
                *(with_error(row[name], row[f"{name}_error"]) for name in shown),
                f"{row['r_hat']:.3f}",
                f"{row['effective_sample_size']:.0f}",
                "yes" if row["converged"] else "NO",
            ]
            for row in self.rows
        ]
        names = [name.replace("abs_magnetization", "|m|").replace("_", " ") for name in shown]
        header = ["beta", *names, "R-hat", "ESS", "converged"]
        return Table(f"Per variable, over {self.sweeps} sweeps", header, cells, self.notes)

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.table().html()
