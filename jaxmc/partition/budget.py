"""What an estimator may spend, and what it has spent."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from jaxmc.sampling.host import Deadline
from jaxmc.support import checks
from jaxmc.support.progress import progress_bar

DEFAULT_TIME_LIMIT = 600.0


class Budget:
    """Counts work against a time limit and a cap, shows it in a bar, and notes what ended it."""

    def __init__(self, time_limit: float | None, cap: float | None, cap_name: str) -> None:
        self._deadline = Deadline(time_limit)
        self._cap_name = cap_name
        self._bar: Any = None
        self.cap = math.inf if cap is None else checks.positive(cap_name, cap)
        self.spent = 0
        self.ended_by: str | None = None

    def allow(self, steps: int, cost_each: int) -> int:
        """How many of `steps` may run now. They are charged at once."""
        if self.ended_by is None and self._deadline.passed():
            self.ended_by = "time_limit"
        if self.ended_by is None and self.spent + cost_each > self.cap:
            self.ended_by = self._cap_name
        if self.ended_by:
            return 0
        steps = int(min(steps, (self.cap - self.spent) / cost_each))
        self.spent += steps * cost_each
        if self._bar is not None:
            self._bar.update(steps * cost_each)
        return steps

    def report(self, standing: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(standing, refresh=False)

    @contextlib.contextmanager
    def shown(self, description: str, unit: str, progress: bool | None) -> Iterator[None]:
        with progress_bar(description, None, unit, progress) as self._bar:
            yield

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ctrl-C inside this block ends the budget, and the program goes on after the block."""
        try:
            yield
        except KeyboardInterrupt:
            self.ended_by = "an interrupt"
