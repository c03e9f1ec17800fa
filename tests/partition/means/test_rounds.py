import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmc.partition.relative_mean import Blocks, Rounds


def test_blocks_count_the_single_step_between_neighbours():
    assert Blocks.for_norm(0.4) == (1, 1, 0.4)
    assert Blocks.for_norm(0.9) == (7, 2, pytest.approx(0.9**8))
    assert Blocks.for_norm(0.9, length=1) == (1, 1, 0.9)


def test_one_round_by_hand():
    # With a = 1/2 there are 3 rounds, so L = ln 90. A = 3/2, and Hoeffding beats Bernstein.
    rounds = Rounds(math.log(0.5), 0.05, 0.1, Blocks.for_norm(0.2), pairs=1, growth=2.2)
    assert rounds.blocks_needed == math.ceil(1.5 * 0.5 * math.log(90) * 21 * 2.2) == 156
    rounds.test(mean=0.8, variance=0.0)
    assert rounds.interval.upper - 0.8 == pytest.approx(0.5 * math.sqrt(1.5 * math.log(90) / 624))


@settings(derandomize=True, deadline=None)
@given(
    floor=st.floats(1e-3, 1),
    place=st.floats(0, 1),
    epsilon=st.floats(1e-3, 0.9),
    norm=st.floats(0, 0.999),
    pairs=st.integers(1, 500),
    growth=st.floats(1.1, 4),
)
def test_the_last_round_is_tight_whatever_the_data(floor, place, epsilon, norm, pairs, growth):
    rounds = Rounds(math.log(floor), epsilon, 0.05, Blocks.for_norm(norm), pairs, growth)
    while not rounds.finished:
        rounds.test(floor + place * (1 - floor), variance=(1 - floor) ** 2 / 2)
    lower, upper, _ = rounds.interval
    assert upper - lower <= epsilon * (upper + lower) * (1 + 1e-12)
