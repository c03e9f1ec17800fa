"""Labels against scipy's connected components."""

import functools
import math

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxmc.kernels.components import MOST_TILE_SITES, BlockLabelling, least_connected
from jaxmc.kernels.swendsen_wang import cluster_totals

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
label = quick_jit(BlockLabelling.label, static_argnums=0)
connect = quick_jit(least_connected, static_argnums=0)

SQUARE, CHAINS = (35, 48), 6


def expected_labels(vertices, first, second):
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (vertices, vertices))
    _, component = sparse.csgraph.connected_components(graph, directed=False)
    return np.unique(component, return_index=True)[1][component]


def assert_labelled(bonded, most_sites):
    """`bonded` is (axes, chains, *shape)."""
    sites = np.arange(bonded[0].size).reshape(bonded.shape[1:])
    first = np.broadcast_to(sites, bonded.shape)[bonded]
    second = np.stack([np.roll(sites, -1, axis) for axis in range(1, sites.ndim)])[bonded]
    found = label(BlockLabelling.of(sites.shape[1:], most_sites), list(bonded))
    np.testing.assert_array_equal(found.ravel(), expected_labels(sites.size, first, second))


def bonds_along(path):
    bonded = np.zeros((2, *SQUARE), bool)
    rows, columns = np.unravel_index(np.minimum(path[:-1], path[1:]), SQUARE)
    bonded[(abs(np.diff(path)) == 1).astype(int), rows, columns] = True
    return bonded


def spiral(sites):
    rings = []
    while sites.size:
        rings.append(sites[0])
        sites = np.rot90(sites[1:])
    return np.concatenate(rings)


def snake(sites):
    return np.concatenate([row[::-1] if index % 2 else row for index, row in enumerate(sites)])


@pytest.mark.parametrize(
    ("shape", "most_sites"),
    [
        (SQUARE, MOST_TILE_SITES),
        (SQUARE, 1),  # What accelerators run.
        ((9, 2, 1, 33), MOST_TILE_SITES),
        ((601,), MOST_TILE_SITES),
    ],
)
def test_random_bonds_from_none_to_all(shape, most_sites):
    density = np.array([0, 0.25, 0.5, 0.55, 0.995, 1]).reshape(CHAINS, *(1,) * len(shape))
    noise = np.random.default_rng(0).random((len(shape), CHAINS, *shape))
    assert_labelled(noise < density, most_sites)


@pytest.mark.parametrize("most_sites", [MOST_TILE_SITES, 1])
def test_one_path_that_winds_through_every_site(most_sites):
    sites = np.arange(math.prod(SQUARE)).reshape(SQUARE)
    paths = [wind(view) for wind in (spiral, snake) for view in (sites, sites.T, sites[::-1, ::-1])]
    assert_labelled(np.stack([bonds_along(path) for path in paths], axis=1), most_sites)


def test_a_path_that_winds_through_one_tile():
    rows, columns = BlockLabelling.of(SQUARE).tile
    tile = np.arange(math.prod(SQUARE)).reshape(SQUARE)[:rows, :columns]
    # Turning at every second site takes far more rounds of scans than random bonds ever do.
    strips = [snake(tile[row : row + 2, 1:-1].T) for row in range(0, rows, 2)]
    bonded = np.any([bonds_along(strip) for strip in strips], axis=0)
    for place, row in enumerate(range(1, rows - 1, 2)):
        bonded[0, row, columns - 2 if place % 2 == 0 else 1] = True
    assert_labelled(np.stack([bonded] * CHAINS, axis=1), MOST_TILE_SITES)


@pytest.mark.parametrize("vertices", [1024, 4096], ids=["many edges", "few edges"])
def test_graphs_that_are_hard_for_hooking(vertices):
    rng, line = np.random.default_rng(0), np.arange(1024)
    # With its bits reversed, a path only halves in each round.
    reversed_bits = sum((line >> bit & 1) << (9 - bit) for bit in range(10))
    paths = [line, reversed_bits, rng.permutation(vertices)[:1024]]
    graphs = [(path[:-1], path[1:]) for path in paths]
    graphs += [(line[:-1], np.full(1023, 1023)), rng.integers(vertices, size=(2, 1023))]
    for first, second in graphs:
        found = connect(vertices, first.astype(np.int32), second.astype(np.int32))
        np.testing.assert_array_equal(found, expected_labels(vertices, first, second))


def test_the_total_of_a_large_cluster_does_not_drift():
    size = 2**18
    values = np.empty((3, size), np.float32)
    values[0], values[1], values[2] = 3.3e-6, -64, np.random.default_rng(0).normal(0, 10, size)
    labels = np.broadcast_to(size * np.arange(3, dtype=np.int32)[:, None], values.shape)
    totals = quick_jit(cluster_totals)(labels, values)
    np.testing.assert_allclose(totals[:, -1], values.sum(axis=1, dtype=np.float64), rtol=1e-6)
