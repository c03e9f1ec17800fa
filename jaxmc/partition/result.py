"""What `log_partition` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.partition.curve import entropy_bounds
from jaxmc.support.results import Tabulated, for_json
from jaxmc.support.table import Table, with_error

_CURVE = ("free_energy", "free_energy_bounds", "entropy", "entropy_bounds")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LogPartition(Tabulated):
    """Natural logs in float64. For a vector of betas the first five are arrays.

    Attributes:
        status: "exact"; "certified" (with probability 1 - delta, log Z is in [lower, upper] and
            within ln(1 + epsilon) of `log_z`); "conditional" (the same, if the relaxation bound
            that was given holds); "bounded" (the interval holds but is wider than asked); or
            "estimate" (no guarantee, and a side that has no bound is None).
        spin_updates: every single-variable update that was run, warm-up and tuning included.
        notes: what was assumed, and what would tighten the interval.
    """

    _array_field = None

    beta: Any
    log_z: Any
    lower: Any
    upper: Any
    status: Any
    method: str
    epsilon: float
    delta: float
    spin_updates: int
    notes: list[str]
    _log_configurations: float
    _beta_energy: Callable[[], np.ndarray]

    @property
    def free_energy(self) -> Any:
        """-log Z / beta for the whole model, and NaN at beta = 0."""
        return self._free_energy(self.log_z)

    @property
    def free_energy_bounds(self) -> tuple[Any, Any]:
        ends = [self._free_energy(side) for side in self._sides()]
        return np.minimum(*ends), np.maximum(*ends)

    @functools.cached_property
    def entropy(self) -> Any:
        """log Z + beta <E>, in nats. Method "exact" eliminates twice more, if time was left."""
        estimate = np.ravel(self.log_z) + self._beta_energy()
        least, most = self._convex_entropy_bounds()
        return self._like_beta(np.clip(estimate, least, most))

    @property
    def entropy_bounds(self) -> tuple[Any, Any]:
        """They hold whenever the intervals for log Z do, and tighten as the betas get denser."""
        is_exact = np.ravel(self.status) == "exact"
        least, most = self._convex_entropy_bounds()
        if is_exact.any():
            is_exact &= ~np.isnan(np.ravel(self.entropy))
            least, most = (np.where(is_exact, np.ravel(self.entropy), end) for end in (least, most))
        return self._like_beta(least), self._like_beta(most)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON, with None for what is infinite or unknown."""
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        names += _CURVE if np.ndim(self.beta) else ()
        return {name: for_json(getattr(self, name)) for name in names}

    def _tables(self) -> list[Table]:
        columns = map(np.atleast_1d, (self.beta, self.log_z, *self._sides(), self.status))
        rows = [
            [f"{beta:.6g}", *(f"{log:.{10 if status == 'exact' else 6}f}" for log in logs), status]
            for beta, *logs, status in zip(*columns, strict=True)
        ]
        title = f"log Z by method {self.method}"
        if self.method != "exact" and not np.all(np.equal(self.status, "estimate")):
            title += (
                f", epsilon {self.epsilon:g}, delta {self.delta:g}, "
                f"{self.spin_updates:.3g} spin updates"
            )
        header = ["beta", "log Z", "lower", "upper", "status"]
        if np.ndim(self.beta):
            header += ["free energy", "entropy"]
            for row, *values in zip(rows, self.free_energy, self.entropy, strict=True):
                row += [with_error(value, 0) for value in values]
        return [Table(title, header, rows, self.notes)]

    def _sides(self) -> tuple[Any, Any]:
        """`lower` and `upper`, with an infinity for None."""
        infinity = np.full(np.shape(self.beta), np.inf)
        return (
            -infinity if self.lower is None else self.lower,
            infinity if self.upper is None else self.upper,
        )

    def _free_energy(self, log_z: Any) -> Any:
        return -np.asarray(log_z) / np.where(np.equal(self.beta, 0), np.nan, self.beta)

    def _convex_entropy_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        betas, lower, upper = map(np.ravel, (self.beta, *self._sides()))
        return entropy_bounds(betas, lower, upper, self._log_configurations)

    def _like_beta(self, values: np.ndarray) -> Any:
        return values if np.ndim(self.beta) else float(values[0])
