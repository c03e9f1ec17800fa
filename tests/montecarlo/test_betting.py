import math

import numpy as np
import pytest
from scipy import stats

from jaxmc.montecarlo.confidence_sequence import LowerBound

# Log weights of mean 1.
LAWS = {
    "lognormal": lambda random, size: random.normal(-0.5, 1.0, size),
    "often zero": lambda random, size: np.where(random.random(size) < 0.5, math.log(2), -np.inf),
}


@pytest.mark.parametrize("draw", LAWS.values(), ids=LAWS)
def test_it_covers_when_stopped_at_its_worst_and_staked_on_the_past(draw):
    random, runs, delta, misses = np.random.default_rng(0), 300, 0.05, 0
    for _ in range(runs):
        bound = LowerBound(delta)
        for _ in range(12):
            bound.add(draw(random, 5), stake=0.6 if bound.log_mean > 0 else 0.3)
            if bound.log_bound > 0:
                misses += 1
                break
    assert stats.binom.sf(misses - 1, runs, delta) > 1e-3
    # Ville's inequality is nearly tight here, so a bound that never missed would be slack.
    assert misses > runs * delta / 5


@pytest.mark.parametrize("log_weight", [-1e6, 0.0, 5e4])
def test_equal_weights_have_a_closed_form(log_weight):
    bound = LowerBound(0.05)
    bound.add(np.full(10, log_weight), stake=0.5)
    assert log_weight - bound.log_bound == pytest.approx(math.log(2 * 20**0.1 - 1))
    assert bound.log_mean == pytest.approx(log_weight)


def test_zeros_prove_nothing_and_count_against_what_follows():
    bound, fresh = LowerBound(0.05), LowerBound(0.05)
    bound.add(np.full(10, -np.inf), stake=0.5)
    assert bound.log_bound == bound.log_mean == -math.inf
    for each in (bound, fresh):
        each.add(np.zeros(10), stake=0.5)
    assert bound.log_bound < fresh.log_bound - math.log(2)


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_an_overflow_is_an_error(bad):
    with pytest.raises(FloatingPointError, match="overflows"):
        LowerBound(0.05).add(np.array([0.0, bad]), stake=0.5)
