"""Fits that are wrong must say so. Most share the Ising family's shapes, and so its programs."""

import jax
import numpy as np
import optax
import pytest

import jaxmc
from jaxmc.learning.result import Problem
from tests.learning.families import EXAMPLES, METHODS, Family, family

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
CRAWLING = optax.sgd(1e-3)
each_method = pytest.mark.parametrize("method", METHODS)


def doubtful(model, data, message, **options):
    with pytest.warns(jaxmc.JaxmcWarning, match=message):
        result = jaxmc.fit(KEY, model, data, **options)
    assert not result.converged
    assert "NOT converged" in repr(result)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.model))
    return result


def separable(how):
    data = family("ising").draw()[0].copy()
    if how == "a spin never changes":
        data[:, 1] = 1
    else:
        data[(data[:, 0] < 0) & (data[:, 1] < 0), 1] = 1
    return data


@each_method
@pytest.mark.parametrize("how", ["a spin never changes", "a pair of states never occurs"])
def test_separable_data_is_reported_and_a_prior_mends_it(method, how):
    start, data = family("ising").start, separable(how)
    doubtful(start, data, "looks separable", method=method)
    assert jaxmc.fit(KEY, start, data, method=method, l2=10.0).converged


@each_method
def test_one_exception_is_not_separable(method):
    data = separable("a pair of states never occurs")
    data[0, :2] = -1
    assert jaxmc.fit(KEY, family("ising").start, data, method=method).converged


@each_method
def test_stopping_short_is_reported(method):
    case = family("ising")
    data, shares = case.draw()
    result = doubtful(case.start, data, "stopped short", method=method, optimizer=CRAWLING)
    assert result.problems == Problem.UNSETTLED
    assert case.distance_to_optimum(method, result.model, shares) > 5


def test_the_tolerance_is_the_distance_to_the_optimum():
    case = family("ising")
    data, shares = case.draw()
    near = case.build(case.optimum("pseudo-likelihood", shares)[0] + 0.02)
    result = doubtful(near, data, "stopped short", optimizer=CRAWLING)
    distance = case.distance_to_optimum("pseudo-likelihood", result.model, shares)
    assert jaxmc.fit(KEY, near, data, optimizer=CRAWLING, tolerance=1.05 * distance).converged
    doubtful(near, data, "stopped short", optimizer=CRAWLING, tolerance=0.95 * distance)


def test_weights_that_overshot_are_not_blamed_on_the_data():
    case = family("ising")
    far = case.build(np.r_[np.zeros(10), 30.0])
    assert doubtful(far, case.draw()[0], "short", optimizer=CRAWLING).problems == Problem.UNSETTLED


def test_chains_that_stay_in_their_modes_are_reported():
    cold = Family(family("ising").build, np.r_[np.full(6, 1.5), np.zeros(5)])
    doubtful(cold.start, cold.draw()[0], "do not mix", method="likelihood", l2=1.0)


def test_too_few_sweeps_for_the_data_are_reported():
    case = family("ising")
    options = {"method": "likelihood", "chains": 32, "steps": 60}
    doubtful(case.build(case.planted), case.draw()[0], "more error", **options)


def test_an_overflow_is_an_error():
    case = family("ising")
    with pytest.raises(ValueError, match="lower the optimizer's learning rate"):
        jaxmc.fit(KEY, case.start, case.draw()[0], optimizer=CRAWLING, l2=1e8)


def test_only_mc_sat_learns_across_a_hard_equivalence():
    model = jaxmc.markov_logic("Rain\nWet\nRain v Wet\nRain <=> Wet.")
    data = np.repeat([[1, 1], [0, 0]], [EXAMPLES // 4 * 3, EXAMPLES // 4], axis=0)
    blind = doubtful(model, data, "no change of one variable", optimizer=CRAWLING)
    assert blind.model.weights == 0
    result = jaxmc.fit(KEY, model, data, method="likelihood", kernel="mc-sat", l2=1e-3)
    assert result.converged
    assert abs(result.model.weights[0] - np.log(3)) < 0.75 / np.sqrt(EXAMPLES * 3 / 16)
