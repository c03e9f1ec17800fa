"""With three planes instead of twelve, ties are common enough to test lane by lane."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc.kernels.packed_bernoulli import bernoulli_lanes, draw_error, thresholds
from tests.kernels.harness import FALSE_ALARM_RATE

PLANES, WORDS = 3, 2**18
BITS, LANES = PLANES + 16, np.arange(32, dtype=np.uint32)
THIRD_TIE = 2.0**-PLANES * stats.binom.sf(1, LANES, 2.0**-PLANES)


def draws(chances, digit):
    """`chances` is (2 classes, chains of a word), and `digit` marks the lanes of class 1."""
    seed = list(np.random.default_rng(0).integers(2**32, size=(4, WORDS, 1), dtype=np.uint32))
    tables = thresholds(np.round(chances * 2**BITS).astype(np.uint64)[:, None, None], BITS, (0, 1))
    words = bernoulli_lanes([np.full((1, 1), digit, np.uint32)], (0, 1), tables, seed)
    return jax.device_get(words) >> LANES[None] & 1


@pytest.mark.parametrize("chains", [1, 4, 32])
def test_each_lane_has_its_own_chance_but_for_third_ties(chains):
    chances, digit = np.random.default_rng(1).random((2, chains)), 0x5A3C96E1
    wanted = chances[digit >> LANES & 1, LANES % chains]
    rest = wanted * 2**PLANES % 1
    expected = wanted + THIRD_TIE * ((wanted >= 0.5) - rest)
    counts, law = draws(chances, digit).sum(axis=0), stats.binom(WORDS, expected)
    assert 2 * np.minimum(law.cdf(counts), law.sf(counts - 1)).min() > FALSE_ALARM_RATE / 32


def test_the_two_lanes_that_get_a_tail_are_independent():
    # The planes of this chance are empty, so a lane is set only by its tail.
    both = draws(np.full((2, 1), 2.0 ** -(PLANES + 1)), 0)[:, :2].all(axis=1).sum()
    assert stats.binomtest(int(both), WORDS, 4.0 ** -(PLANES + 1)).pvalue > FALSE_ALARM_RATE


def test_the_chances_0_and_1_are_exact():
    assert (draws(np.array([[0.0], [1.0]]), 0xAAAAAAAA) == LANES[None] % 2).all()


@pytest.mark.parametrize("bits", [BITS, 28, 32])
def test_the_bound_covers_the_third_ties_of_the_last_lane(bits):
    tie = 2.0 ** -(bits - 16)
    assert draw_error(bits) >= 2.0 ** -(bits + 1) + tie * stats.binom.sf(1, 31, tie)
