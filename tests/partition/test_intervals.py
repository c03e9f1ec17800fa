"""Every method's interval holds the enumerated log Z, from the weakest weights to the strongest."""

import itertools
import math

import jax
import numpy as np
import pytest

import jaxmc

KEY = jax.random.key(0)
SCALES = [1e-8, 1e-4, 0.1, 1.0, 30.0, 1500.0, 1e4]
METHODS = ["auto", "exact", "anneal", "importance", "super", "parallel", "kolmogorov", "mean-field"]
# A test makes 35 intervals at most, so a permitted miss is rarer than 1 in 1,000 over all tests.
DELTA = 1e-6


def one_peak(random, scale):
    return [128], [((0,), np.eye(128)[0] * scale)]


def one_pit(random, scale):
    return [128], [((0,), -np.eye(128)[0] * scale)]


def spin_triangle(random, scale):
    scopes = [(0, 1), (1, 2), (0, 2)]
    return [2, 2, 2], [(scope, scale * random.normal(size=(2, 2))) for scope in scopes]


def mixed_scales(random, scale):
    return [3, 3], [((0, 1), random.normal(size=(3, 3))), ((0,), scale * random.normal(size=3))]


def large_offsets(random, scale):
    pair, single = scale * random.normal(size=(3, 3)), scale * random.normal(size=3)
    return [3, 3], [((0, 1), 1e4 + pair), ((0,), single - 9e3)]


def enumerated(cardinalities, factors):
    """In extended precision, so that the reference's own rounding does not decide a test."""
    logs = np.array(
        [
            sum(np.longdouble(table[tuple(states[i] for i in scope)]) for scope, table in factors)
            for states in itertools.product(*map(range, cardinalities))
        ]
    )
    return logs.max() + np.log(np.exp(logs - logs.max()).sum())


@pytest.mark.slow
def test_a_weight_whose_exponential_underflows_stays_inside_the_interval():
    model = jaxmc.factor_graph(*one_peak(None, 1500.0))
    found = jaxmc.log_partition(KEY, model, method="super", epsilon=0.5, max_updates=2e7)
    assert found.status == "bounded"
    assert found.lower <= 1500 <= found.upper
    assert found.lower <= found.log_z <= found.upper


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_interval_holds_the_enumerated_value(method):
    random, misses, answered = np.random.default_rng(14), [], set()
    families = [one_peak, one_pit, spin_triangle, mixed_scales, large_offsets]
    for number, (family, scale) in enumerate(itertools.product(families, SCALES)):
        definition = family(random, scale)
        # Super gets enough updates to finish its schedule at a weight of 1500.
        updates = 1e6 if (method, scale) == ("super", 1500.0) else 1e5
        options = {"method": method, "epsilon": 0.5, "delta": DELTA, "max_updates": updates}
        try:
            found = jaxmc.log_partition(
                jax.random.key(number), jaxmc.factor_graph(*definition), **options
            )
        except jaxmc.IntractableError:
            assert method in ("super", "parallel", "kolmogorov")
            continue
        answered.add(scale)
        truth = enumerated(*definition)
        upper = math.inf if found.upper is None else found.upper
        # "exact" promises float64 rounding, of sums as large as the tables' entries.
        largest = max(np.abs(table).max() for _, table in definition[1])
        slack = 16 * math.ulp(largest + abs(found.log_z)) if found.status == "exact" else 0.0
        if not found.lower - slack <= truth <= upper + slack:
            misses.append((family.__name__, scale, found.lower, float(truth), upper))
        if found.status == "certified":
            assert abs(found.log_z - truth) <= math.log1p(0.5)
    assert misses == []
    assert answered >= set(SCALES[:-1])


def test_the_tables_alone_bound_one_peak_among_a_million_states():
    table = np.zeros(10**6)
    for height in np.linspace(20, 40, 9):
        table[0] = height
        model = jaxmc.factor_graph([len(table)], [((0,), table)])
        found = jaxmc.log_partition(KEY, model, method="anneal", max_updates=1)
        assert found.upper >= np.log(np.exp(np.longdouble(height)) + (len(table) - 1))


def test_the_mean_of_a_chain_takes_a_floor_below_the_range_of_float32():
    found = jaxmc.relative_mean(
        KEY,
        lambda key, state: jax.random.bernoulli(key, 0.25),
        False,
        lambda up: 1e25 * (1.0 + up),
        bounds=(1e-300, 3e25),
        relaxation_bound=0.0,
        log_least_probability=math.log(0.25),
    )
    assert found.status == "conditional"
    assert found.lower < 1.25e25 < found.upper
