"""Time limits for work on the host."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, TypeVar

from jaxmc.support import checks

Clock: TypeAlias = Callable[[], float]
_T = TypeVar("_T")

# A time limit must be positive.
NO_TIME = 1e-9
# Work is counted in array entries, and a step of Python takes about as long as this many.
STEP = 500
_WORK_BETWEEN_CHECKS = 2**20
# Within the promised second or tenth of the limit, with room for the last check to come late.
_GRACE_SECONDS, _GRACE_SHARE = 0.6, 0.06


class OutOfTime(Exception):
    """A deadline has passed. Whoever set it catches this, so it never reaches the user."""


class Deadline:
    """A time limit that starts when it is made. None never passes.

    Hosts that share a job share the `clock`, and so must all read it equally often.
    """

    def __init__(self, time_limit: float | None, clock: Clock = time.perf_counter) -> None:
        self.clock = clock
        self._seconds = (
            math.inf if time_limit is None else checks.positive("time_limit", time_limit)
        )
        self._began = clock() if self.is_set else 0.0
        self._unchecked_work = 0

    @property
    def is_set(self) -> bool:
        return self._seconds < math.inf

    def passed(self, share: float = 1.0) -> bool:
        return self.left(share) < 0

    def left(self, share: float = 1.0) -> float:
        """Give the seconds until this share of the limit has passed."""
        return share * self._seconds - (self.clock() - self._began) if self.is_set else math.inf

    def check(self) -> None:
        """Raise `OutOfTime` if the limit has passed."""
        if self.passed():
            raise OutOfTime

    def spend(self, work: int) -> None:
        """Count work that is about to be done, and `check` once enough has added up.

        A job of a few milliseconds therefore finishes under any limit.
        """
        if self._seconds < math.inf:
            self._unchecked_work += work
            if self._unchecked_work >= _WORK_BETWEEN_CHECKS:
                self.check()
                self._unchecked_work = 0

    def over(self, items: Iterable[_T], work: int = STEP) -> Iterator[_T]:
        """Yield the items, and `spend` this much work on each."""
        for item in items:
            self.spend(work)
            yield item

    def share(self, part: float) -> "Deadline":
        """Start a deadline for this part of the time that is left."""
        return self._from_now(part * self.left())

    def with_grace(self) -> "Deadline":
        """Start a deadline that ends a little later, for making a result of unfinished work."""
        grace = max(_GRACE_SECONDS, _GRACE_SHARE * self._seconds)
        return self._from_now(max(self.left(), 0.0) + grace)

    def after_interrupt(self) -> "Deadline":
        """Start the short deadline for making a result after Ctrl-C."""
        return Deadline(_GRACE_SECONDS, self.clock)

    def _from_now(self, seconds: float) -> "Deadline":
        return Deadline(max(seconds, NO_TIME), self.clock) if self.is_set else self


NEVER = Deadline(None)
