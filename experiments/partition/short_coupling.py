"""Cut annealing's coupling time, so that many of its bounding chains do not meet."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any
from unittest import mock

from jaxmc.partition import bidirectional
from jaxmc.partition.ais import CoalescedStarts
from jaxmc.partition.mixing import MeetingTimes


@contextlib.contextmanager
def short_coupling(sweeps: int) -> Iterator[list[float]]:
    """Gives a list that fills with the share of each batch that met."""
    draw, shares = CoalescedStarts.start, []

    def draw_without_growth(starts: CoalescedStarts, *arguments: Any) -> Any:
        batch = draw(starts, *arguments)
        starts.sweeps = sweeps
        shares.append(starts.usable_share)
        return batch

    with (
        mock.patch.object(MeetingTimes, "sweeps_for", return_value=sweeps),
        mock.patch.object(CoalescedStarts, "start", draw_without_growth),
        # Mini-buckets would solve these models, and hide a fault in the sampled bounds.
        mock.patch.object(bidirectional, "mini_bucket_ceiling", return_value=math.inf),
    ):
        yield shares
