import numpy as np
import pytest

import jaxmc


@pytest.mark.parametrize("evidence", [{(1, 2): -1, (0, 1): 1}, {5: -1, 1: 1}, ([5, 1], [-1, 1])])
def test_every_form_holds_the_same_sites(evidence):
    model = jaxmc.ising((2, 3), evidence=evidence)
    assert (model.observed.tolist(), model.observed_states.tolist()) == ([1, 5], [1, 0])
    assert model.clamp(np.zeros((2, 2, 3), np.int8)).tolist() == [[[0, 1, 0], [0, 0, -1]]] * 2


def test_new_evidence_replaces_the_old():
    model = jaxmc.potts(4, evidence={0: 2})
    assert model.with_evidence({3: 1}).observed.tolist() == [3]
    assert model.with_evidence({}).evidence is None
    assert model.observed.tolist() == [0]


@pytest.mark.parametrize("evidence", [{}, {1: 2}, {0: 1, 2: 0}, {0: 0, 1: 1, 2: 1}])
def test_conditioned_factors_keep_the_energy_and_bound_it(evidence):
    random = np.random.default_rng(0)
    triple, pairs = random.normal(size=(2, 2, 3)), random.normal(size=(2, 2, 3))
    model = jaxmc.factor_graph([2, 3, 2], [((2, 0, 1), triple), ([[0, 1], [2, 1]], pairs)])
    factors = model.with_evidence(evidence).factors()
    pieces = [pair for block in factors.blocks for pair in zip(*block, strict=True)]
    assert not any(variable in evidence for scope, _ in pieces for variable in scope)
    lowest, highest = factors.energy_bounds()
    for free in map(np.array, np.ndindex(*factors.cardinalities)):
        a, b, c = (evidence.get(variable, state) for variable, state in enumerate(free))
        energy = -factors.constant - sum(table[tuple(free[scope])] for scope, table in pieces)
        assert energy == pytest.approx(-triple[c, a, b] - pairs[0, a, b] - pairs[1, c, b])
        assert lowest - 1e-12 <= energy <= highest + 1e-12


@pytest.mark.parametrize("beta", [0.0, -2.0])
def test_a_zero_stays_a_zero_at_every_beta(beta):
    model = jaxmc.factor_graph([2], [([0], [-np.inf, 1.5])])
    assert model.factors().tempered(beta).blocks[0].log_tables.tolist() == [[-np.inf, 1.5 * beta]]
    assert model.with_evidence({0: 0}).factors().tempered(beta).constant == -np.inf
    assert model.factors().has_zeros
    assert not model.with_evidence({0: 1}).factors().has_zeros
