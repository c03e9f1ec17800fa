import numpy as np
import pytest

import jaxmc
from jaxmc.kernels import bitslice as lanes
from jaxmc.kernels.clauses import ClauseGibbs
from tests.kernels.clauses.networks import MIXED, STAR
from tests.kernels.harness import assert_exact, disordered_ising, run
from tests.kernels.test_factor_graph import mixed_graph

MODELS = {
    "every shape of formula": MIXED,
    "tables with zeros": mixed_graph(zeros=0.3),
    "Ising lattice": disordered_ising((3, 2), evidence={1: -1}),
    "no formulas": jaxmc.markov_logic("Rain\nSun", evidence="Sun"),
}


@pytest.mark.parametrize("name", MODELS)
def test_chains_follow_the_exact_distribution(name):
    assert_exact(ClauseGibbs, MODELS[name])


def test_terms_counted_in_bundles_give_the_exact_distribution():
    stages = ClauseGibbs.for_model(STAR).layout.stages
    assert max(table.formulas.shape[1] for stage in stages for table in stage.tables) > 1
    assert_exact(ClauseGibbs, STAR, chains=3 * 2**10)


@pytest.mark.parametrize("terms", [1, 5, 15])
def test_packed_terms_are_counted_in_each_lane(terms):
    words = np.random.default_rng(0).integers(2**32, size=(terms, 3), dtype=np.uint32)
    words[:, 0] = lanes.ALL_LANES
    bits = words[..., None] >> np.arange(32, dtype=np.uint32) & 1
    np.testing.assert_array_equal(lanes.count_lanes(words), bits.sum(axis=0))


def test_a_clause_too_wide_for_a_table_is_sampled():
    model = jaxmc.markov_logic("n = {1, ..., 40}\nP(n)\n-4 P(x)\nEXIST x P(x).")
    spins, energy, _ = run(ClauseGibbs, model, (1.0,), chains=2**10, sweeps=400)
    assert spins.any(axis=1).all()
    np.testing.assert_allclose(energy, 4 * spins.sum(axis=1), atol=1e-3)
    chance = 1 / (1 + np.exp(4))
    counts, expected = spins.sum(axis=1), 40 * chance / (1 - (1 - chance) ** 40)
    assert abs(counts.mean() - expected) < 4 * counts.std() / np.sqrt(len(counts))


def test_tables_too_large_to_build_are_refused_with_their_size():
    model = jaxmc.markov_logic("n = {1, ..., 20000}\nP(n)\nEXIST x P(x).")
    with pytest.raises(jaxmc.IntractableError, match=r"8e\+08 literals"):
        ClauseGibbs.for_model(model)
