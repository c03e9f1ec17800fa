"""Targets and proposals whose parameters are leaves, so that the tests share compiled programs."""

import jax
import numpy as np
from jax.scipy.stats import norm
from jax.tree_util import Partial

import jaxmc
from jaxmc.montecarlo import Proposal

KEY = jax.random.key(0)


def keys(count):
    return jax.random.split(KEY, count)


def gaussian(mean=0.0, scale=1.0, log_z=0.0):
    return Partial(_log_density, mean, scale, log_z)


def normal(mean=0.0, scale=1.0):
    return Proposal(Partial(_sample, mean, scale), gaussian(mean, scale))


def mixed_model(evidence=None):
    """Unequal cardinalities and a zero. Variable 2 can never be in state 3."""
    random = np.random.default_rng(0)
    pair, triple = random.normal(size=(2, 3)) / 2, random.normal(size=(3, 4, 2)) / 2
    pair[1, 2] = -np.inf
    factors = [((0, 1), pair), ((1, 2, 3), triple), ((2,), np.array([0.3, 0, -0.4, -np.inf]))]
    return jaxmc.factor_graph([2, 3, 4, 2], factors, evidence=evidence)


def assert_mean(values, exact):
    """Over independent runs on the first axis, within four standard errors."""
    values = np.asarray(values, np.float64)
    errors = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - exact), 4 * errors + 1e-6)


def _sample(mean, scale, key):
    return mean + scale * jax.random.normal(key)


def _log_density(mean, scale, log_z, draw):
    return norm.logpdf(draw, mean, scale) + log_z
