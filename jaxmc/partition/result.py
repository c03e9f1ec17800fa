"""What `log_partition` returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmc.support.table import Table


class Interval(NamedTuple):
    lower: float
    upper: float
    estimate: float

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def widened(self, margin: float) -> "Interval":
        return Interval(self.lower - margin, self.upper + margin, self.estimate)

    def within(self, certain: "Interval") -> "Interval":
        """Cut down to bounds that cannot fail. If the two do not meet, this one has missed."""
        lower, upper = max(self.lower, certain.lower), min(self.upper, certain.upper)
        if not lower <= upper:
            return certain
        return Interval(lower, upper, min(max(self.estimate, lower), upper))


class Answer(NamedTuple):
    """The result at one beta."""

    log_z: float
    lower: float
    upper: float
    status: str

    @classmethod
    def exact(cls, log_z: float) -> "Answer":
        return cls(log_z, log_z, log_z, "exact")

    @classmethod
    def judged(cls, interval: Interval, epsilon: float, status: str = "certified") -> "Answer":
        """`status` if some value lies within ln(1 + epsilon) of both ends, else `bounded`."""
        lower, upper, estimate = map(float, interval)
        radius = math.log1p(epsilon)
        if upper - lower > 2 * radius:
            return cls(estimate, lower, upper, "bounded")
        return cls(min(max(estimate, upper - radius), lower + radius), lower, upper, status)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LogPartition:
    """Natural logs in float64. For a vector of betas the first five are arrays.

    Attributes:
        status: "exact"; "certified" (with probability 1 - delta, log Z is in [lower, upper] and
            within ln(1 + epsilon) of `log_z`); "conditional" (the same, if the relaxation bound
            that was given holds); or "bounded" (the interval holds but is wider than asked).
        spin_updates: every single-variable update that was run, warm-up and tuning included.
        notes: what was assumed, and what would tighten the interval.
    """

    beta: Any
    log_z: Any
    lower: Any
    upper: Any
    status: Any
    method: str
    epsilon: float
    delta: float
    spin_updates: int
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON, with None for what is infinite."""

        def plain(value: Any) -> Any:
            array = np.asarray(value)
            if array.dtype.kind == "f":
                array = np.where(np.isfinite(array), array, np.array(None))
            return array.tolist()

        return {field.name: plain(getattr(self, field.name)) for field in dataclasses.fields(self)}

    def table(self) -> Table:
        columns = map(np.atleast_1d, (self.beta, self.log_z, self.lower, self.upper, self.status))
        rows = [
            [f"{beta:.6g}", *(f"{log:.{10 if status == 'exact' else 6}f}" for log in logs), status]
            for beta, *logs, status in zip(*columns, strict=True)
        ]
        title = f"log Z by method {self.method}"
        if self.method != "exact":
            title += (
                f", epsilon {self.epsilon:g}, delta {self.delta:g}, "
                f"{self.spin_updates:.3g} spin updates"
            )
        return Table(title, ["beta", "log Z", "lower", "upper", "status"], rows, list(self.notes))

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.table().html()
