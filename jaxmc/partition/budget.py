"""What an estimator may spend, on which devices, and what it has spent."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

from jaxmc.sampling.placement import placement_for
from jaxmc.support import checks
from jaxmc.support.deadline import Deadline, OutOfTime
from jaxmc.support.progress import progress_bar

DEFAULT_TIME_LIMIT = 600.0
# Plans leave this much of the time unused, since a batch cut short counts for nothing.
_TIME_IN_RESERVE = 0.15


class _Spent(Exception):
    pass


class Budget:
    """Counts work against a time limit and a cap, shows it in a bar, and notes what ended it."""

    def __init__(
        self, time_limit: float | None, cap: float | None, cap_name: str, mesh: Any = None
    ) -> None:
        self.placement = placement_for(mesh)
        self.deadline = Deadline(time_limit, self.placement.now)
        self._cap_name = cap_name
        self._bar: Any = None
        self._timed_work, self._timed_seconds = 0, 0.0
        self.cap = math.inf if cap is None else checks.positive(cap_name, cap)
        self.spent = 0
        self.ended_by: str | None = None

    @contextlib.contextmanager
    def until_spent(self) -> Iterator[None]:
        """A limit or Ctrl-C ends this block, and the program goes on after it."""
        try:
            yield
        except KeyboardInterrupt:
            if self.placement.spans_hosts:  # The other hosts may be a chunk ahead.
                raise
            self.ended_by = "interrupt"
        except OutOfTime:
            self.ended_by = self.ended_by or "time_limit"
        except _Spent:
            pass

    @contextlib.contextmanager
    def share(self, part: float) -> Iterator[None]:
        """Within this block, only this part of what is left may be spent."""
        whole = self.deadline, self.cap
        if part < 1:
            self.deadline = self.deadline.share(part)
            self.cap = self.spent + part * (self.cap - self.spent)
        yield
        self.deadline, self.cap = whole
        if self.ended_by != "interrupt":
            self.ended_by = None

    def seconds_left(self) -> float:
        return self.deadline.left()

    @functools.cached_property
    def overtime(self) -> Deadline:
        """Give the one deadline for all the bounds that stand in for unfinished work."""
        if self.ended_by == "interrupt":
            return self.deadline.after_interrupt()
        return self.deadline.with_grace()

    def remedy(self) -> str:
        limit = "let it run" if self.ended_by == "interrupt" else f"raise {self.ended_by}"
        return f"stopped by {self.ended_by}; {limit} for a tighter interval, or raise epsilon"

    def check(self, cost: int = 0) -> None:
        """Leave `until_spent`, unless there is time left and room for this cost."""
        if self.ended_by is None and self.deadline.passed():
            self.ended_by = "time_limit"
        if self.ended_by is None and self.spent + cost > self.cap:
            self.ended_by = self._cap_name
        if self.ended_by:
            raise _Spent

    def allow(self, steps: int, cost_each: int) -> int:
        """Charge for as many of `steps` as may run. If none may, leave `until_spent`."""
        self.check(cost_each)
        steps = int(min(steps, (self.cap - self.spent) / cost_each))
        self.spent += steps * cost_each
        if self._bar is not None:
            self._bar.update(steps * cost_each)
        return steps

    def record_pace(self, work: int, seconds: float) -> None:
        self._timed_work += work
        self._timed_seconds += seconds

    def affordable(self) -> float:
        """The work that is left, at the pace so far."""
        return min(self.cap - self.spent, self._work_in_time())

    def give_up(self) -> None:
        """End early, because nothing useful is affordable."""
        capped = self.cap - self.spent <= self._work_in_time()
        self.ended_by = self._cap_name if capped else "time_limit"

    def report(self, standing: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(standing, refresh=False)

    @contextlib.contextmanager
    def shown(self, description: str, unit: str, progress: bool | None) -> Iterator[None]:
        with progress_bar(description, None, unit, progress) as self._bar:
            yield

    def _work_in_time(self) -> float:
        if not self._timed_seconds:
            return math.inf
        seconds = (1 - _TIME_IN_RESERVE) * self.seconds_left()
        return seconds * self._timed_work / self._timed_seconds
