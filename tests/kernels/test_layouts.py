"""Layouts that are chosen for speed must draw the same states."""

import numpy as np
import pytest

import jaxmc
from jaxmc.kernels import colouring, ising_graph
from jaxmc.kernels import factor_graph as factor_layout
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.kernels.ising_graph import IsingGraphGibbs
from jaxmc.support.platforms import building_for
from tests.kernels.harness import run


@pytest.fixture
def rebuild(monkeypatch):
    def forget():
        ising_graph._graph_layout.cache_clear()
        factor_layout.factor_layout.cache_clear()

    def change(*setting):
        monkeypatch.setattr(*setting)
        forget()

    yield change
    forget()


def test_an_accelerator_gets_a_tile_for_each_colour_and_the_same_draws(rebuild):
    rng = np.random.default_rng(0)
    cycles = [rng.permutation(3000) for _ in range(3)]
    edges = np.concatenate([np.stack([cycle, np.roll(cycle, 1)], axis=1) for cycle in cycles])
    model = jaxmc.ising_graph(edges, rng.normal(size=len(edges)))

    def tiles_and_spins():
        count = sum(len(stage.variables) for stage in IsingGraphGibbs.for_model(model).stages)
        return count, run(IsingGraphGibbs, model, chains=4, sweeps=3)[0]

    rebuild(colouring, "_MOST_BALANCED_COLOURS", 0)  # Equal classes get one tile each anywhere.
    many, spins = tiles_and_spins()
    with building_for("gpu"):
        few, same_spins = tiles_and_spins()
    assert few <= 7 < many
    np.testing.assert_array_equal(spins, same_spins)


def test_tables_too_large_to_copy_are_read_in_place_with_the_same_draws(rebuild):
    rng, sizes = np.random.default_rng(0), np.array([2, 3, 4, 3])
    scopes = [[0], [2, 0], [1, 2, 3], [3, 0, 1]]
    tables = [rng.normal(size=sizes[scope]) for scope in scopes]
    tables[1][:, 0] = tables[2][0, 1] = -np.inf
    model = jaxmc.factor_graph(sizes, zip(scopes, tables, strict=True))
    assert FactorGraphGibbs.for_model(model).sources is not None
    spins, *_ = run(FactorGraphGibbs, model, chains=256, sweeps=3)
    rebuild(factor_layout, "MOST_COPIED_ENTRIES", 0)
    assert FactorGraphGibbs.for_model(model).sources is None
    np.testing.assert_array_equal(spins, run(FactorGraphGibbs, model, chains=256, sweeps=3)[0])
