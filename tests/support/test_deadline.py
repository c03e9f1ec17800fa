import math

import pytest

from jaxmc.support.deadline import NEVER, Deadline, OutOfTime


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_a_share_is_of_the_time_that_is_left():
    clock = Clock()
    whole = Deadline(100, clock)
    clock.now = 60
    part = whole.share(0.25)
    part.check()
    clock.now = 71
    with pytest.raises(OutOfTime):
        part.check()
    assert (part.left(), whole.left()) == (-1, 29)


@pytest.mark.parametrize("limit", [0.1, 5, 600])
def test_the_grace_is_within_a_second_or_a_tenth(limit):
    assert limit < Deadline(limit, Clock()).with_grace().left() < limit + max(1, limit / 10)


def test_a_little_work_finishes_under_any_limit_and_more_does_not():
    clock = Clock()
    deadline = Deadline(1, clock)
    clock.now = 2
    assert len(list(deadline.over(range(100)))) == 100
    with pytest.raises(OutOfTime):
        list(deadline.over(range(10**4)))


def test_no_limit_never_reads_the_clock():
    deadline = Deadline(None, lambda: pytest.fail("on many hosts a reading is a collective"))
    deadline.spend(2**40)
    assert deadline.share(0.5).with_grace().left() == NEVER.left() == math.inf
