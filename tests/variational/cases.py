"""Small models whose structure is shared, so that they share compiled programs."""

import itertools

import numpy as np

import jaxmc

SIZES = np.array([2, 3, 2, 3, 3, 2, 2])
FOREST = [(0, 1), (1, 2), (1, 3, 4), (5, 6), (0,), (3,)]
LOOPY = [*FOREST, (2, 4), (4, 5), (6, 0)]
EQUAL = np.where(np.eye(2, dtype=bool), 0.0, -np.inf)
DIFFERENT = EQUAL[::-1]


def random_model(scopes, seed, scale=1.0, zeros=0.0):
    """Variable 2 is observed. The configuration of all ones is always allowed."""
    random, factors = np.random.default_rng(seed), []
    for scope in scopes:
        table = scale * random.normal(size=SIZES[list(scope)])
        forbidden = random.random(table.shape) < zeros
        forbidden[(1,) * len(scope)] = False
        factors.append((scope, np.where(forbidden, -np.inf, table)))
    return jaxmc.factor_graph(SIZES, factors, evidence={2: 1})


def two_nodes(first, second, both):
    """p(x) in proportion to exp(first x1 + second x2 + both x1 x2), for x in {0, 1}."""
    tables = np.array([0, first]), np.array([0, second]), np.array([[0, 0], [0, both]])
    return jaxmc.factor_graph([2, 2], list(zip([(0,), (1,), (0, 1)], tables, strict=True)))


def triangle(table, ends=(0, 0)):
    """A ring of three, with two more variables that are observed and tied to its first."""
    factors = [([[0, 1], [1, 2], [2, 0]], table), ([[0, 3], [0, 4]], EQUAL)]
    return jaxmc.factor_graph([2] * 5, factors, evidence=dict(zip((3, 4), ends, strict=True)))


def wide_model(seed, zeros=0.0, scale=0.5):
    """Eight variables that all interact, one of them observed. All ones is always allowed."""
    random, sizes, factors = np.random.default_rng(seed), np.array([2, 3, 2, 3, 3, 2, 2, 2]), []
    for scope in [*itertools.combinations(range(8), 2), (4, 0, 1)]:
        table = scale * random.normal(size=sizes[list(scope)])
        forbidden = random.random(table.shape) < zeros / 3
        forbidden[(1,) * len(scope)] = False
        factors.append((scope, np.where(forbidden, -np.inf, table)))
    return jaxmc.factor_graph(sizes, factors, evidence={7: 1})
