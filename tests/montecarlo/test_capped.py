import numpy as np
import pytest
from scipy import stats

from jaxmc.montecarlo.bounded_importance import CappedMean, WeightForecast

RUNS, DELTA, RADIUS = 150, 0.2, 0.1


@pytest.mark.parametrize(
    ("values", "chances"),
    [([0.0, 0.3, 1.0], [0.3, 0.4, 0.3]), ([0.002, 1.0], [0.998, 0.002])],
    ids=["spread", "half the mean in a rare weight at the cap"],
)
def test_both_bounds_hold_at_every_look(values, chances):
    random, log_mean, misses = np.random.default_rng(0), 7 + np.log(np.dot(values, chances)), 0
    with np.errstate(divide="ignore"):
        logs = 7 + np.log(values)
    for _ in range(RUNS):
        mean = CappedMean(
            7.0, WeightForecast.of(random.choice(logs, 50, p=chances), 7.0), RADIUS, DELTA
        )
        for size in (100, 300, 1000):
            mean.add(random.choice(logs, size, p=chances))
        misses += not mean.lower <= log_mean <= mean.upper
    assert misses <= stats.binom.ppf(0.999, RUNS, DELTA)


def test_the_forecast_of_samples_closes_the_interval():
    random = np.random.default_rng(0)
    outlook = WeightForecast.of(np.log(random.random(500)) - 3, 0.0)
    mean = CappedMean(0.0, outlook, RADIUS, DELTA)
    mean.add(np.log(random.random(2 * int(outlook.samples_needed(RADIUS, DELTA)))) - 3)
    assert mean.lower < mean.estimate < mean.upper < mean.lower + 2 * RADIUS
