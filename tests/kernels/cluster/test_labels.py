"""Labels against scipy's connected components."""

import functools
import math
import re

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxmc.kernels.components import label_graph, label_lattice
from jaxmc.kernels.swendsen_wang import cluster_totals

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})

SQUARE, CHAINS = (35, 48), 6


@pytest.fixture(params=["cpu", "default"], ids=["union-find", "pointer jumping"])
def either_method(request, monkeypatch):
    """Run the branch of a CPU, and then that of an accelerator."""
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda active, **branches: branches[request.param](active)
    )


def expected_labels(vertices, first, second):
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (vertices, vertices))
    _, component = sparse.csgraph.connected_components(graph, directed=False)
    return np.unique(component, return_index=True)[1][component]


def assert_labelled(bonded):
    """`bonded` is (axes, chains, *shape)."""
    sites = np.arange(bonded[0].size).reshape(bonded.shape[1:])
    first = np.broadcast_to(sites, bonded.shape)[bonded]
    second = np.stack([np.roll(sites, -1, axis) for axis in range(1, sites.ndim)])[bonded]
    found = quick_jit(lambda bonded: label_lattice(list(bonded)))(bonded)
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


@pytest.mark.parametrize("shape", [SQUARE, (9, 2, 1, 33), (1, 1, 5), (2, 2), (1,), (601,)], ids=str)
def test_random_bonds_from_none_to_all(shape, either_method):
    density = np.array([0, 0.25, 0.5, 0.55, 0.995, 1]).reshape(CHAINS, *(1,) * len(shape))
    noise = np.random.default_rng(0).random((len(shape), CHAINS, *shape))
    assert_labelled(noise < density)


def test_one_path_that_winds_through_every_site(either_method):
    sites = np.arange(math.prod(SQUARE)).reshape(SQUARE)
    paths = [wind(view) for wind in (spiral, snake) for view in (sites, sites.T, sites[::-1, ::-1])]
    assert_labelled(np.stack([bonds_along(path) for path in paths], axis=1))


def test_graphs_that_make_deep_trees(either_method):
    rng, line = np.random.default_rng(0), np.arange(1024)
    # With its bits reversed, a path only halves in each round of hooking.
    reversed_bits = sum((line >> bit & 1) << (9 - bit) for bit in range(10))
    paths = [line, line[::-1], reversed_bits, rng.permutation(1024)]
    graphs = [(path[:-1], path[1:]) for path in paths]
    graphs += [(line[:-1], np.full(1023, 1023)), rng.integers(1024, size=(2, 1023))]
    # Each chain has the edges of one graph active.
    edges, active = (
        np.concatenate(graphs, axis=1).T,
        np.eye(len(graphs), dtype=bool).repeat(1023, 1),
    )
    found = quick_jit(functools.partial(label_graph, 1024, edges))(active)
    for chain, (first, second) in enumerate(graphs):
        np.testing.assert_array_equal(
            found[chain] - 1024 * chain, expected_labels(1024, first, second)
        )


@pytest.mark.parametrize(
    ("label", "active"),
    [
        (label_lattice, [np.ones((2, 9, 10, 11), bool)] * 3),
        (jax.vmap(label_lattice), [np.ones((3, 2, 33, 30), bool)] * 2),
        (
            functools.partial(label_graph, 990, np.arange(900).reshape(-1, 2)),
            np.ones((2, 450), bool),
        ),
    ],
    ids=["lattice", "vmap", "graph"],
)
@pytest.mark.parametrize("x64", [False, True])
def test_a_cpu_runs_union_find_in_native_loops_that_never_copy_the_forest(label, active, x64):
    """Either lapse would leave the labels right, and cost a factor of tens or more."""
    with jax.enable_x64(x64):
        program = quick_jit(label).trace(active).lower(lowering_platforms=("cpu",)).compile()
    computations = {
        re.search(r"%[\w.-]+", text)[0]: text
        for text in program.as_text().split("\n\n")
        if "%" in text
    }

    def reached(text):
        """Join a computation's text to that of all that it calls."""
        names = re.findall(r"(?:body|calls|to_apply)=(%[\w.-]+)", text)
        return text + "".join(reached(computations[name]) for name in names)

    calls = re.findall(r".*xla_cpu_small_call.*", program.as_text())
    native, write = "".join(map(reached, calls)), r"%\S+ = u32\[1980\]\S* dynamic-update-slice"
    assert set(re.findall(write, native)) == set(re.findall(write, program.as_text())) != set()
    assert not re.search(r"u32\[1980\]\S* copy", native)


def test_the_total_of_a_large_cluster_does_not_drift():
    size = 2**18
    values = np.empty((3, size), np.float32)
    values[0], values[1], values[2] = 3.3e-6, -64, np.random.default_rng(0).normal(0, 10, size)
    labels = np.broadcast_to(size * np.arange(3, dtype=np.uint32)[:, None], values.shape)
    totals = quick_jit(cluster_totals)(labels, values)
    np.testing.assert_allclose(totals[:, -1], values.sum(axis=1, dtype=np.float64), rtol=1e-6)
