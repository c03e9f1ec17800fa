import jax
import numpy as np
import pytest
from scipy.sparse import csgraph

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.sampling.diagnostics import Problem
from jaxmc.sampling.irreducibility import may_be_reducible, supported_states
from tests.sampling.cases import KEY


def pair(allowed, **options):
    table = np.where(allowed, np.array([[0.0, 0.5], [-0.3, 0.2]]), -np.inf)
    return jaxmc.factor_graph([2, 2], [((0, 1), table)], **options)


EITHER, EQUAL = [[0, 1], [1, 1]], [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (jaxmc.ising((2, 2)), False),
        (pair(1), False),
        (pair(EITHER), False),
        (pair(EQUAL), True),
        (pair(EQUAL, evidence={0: 1}), False),
    ],
)
def test_only_zeros_that_could_trap_a_chain_raise_the_doubt(model, expected):
    assert may_be_reducible(model) == expected


def test_any_traced_zero_raises_the_doubt():
    assert jax.jit(may_be_reducible)(pair(EITHER))
    assert not jax.jit(may_be_reducible)(pair(1))


def test_no_disconnected_support_escapes():
    rng, disconnected = np.random.default_rng(0), 0
    for _ in range(400):
        sizes = rng.integers(2, 4, 4)
        scopes = [rng.permutation(4)[: rng.integers(1, 4)] for _ in range(3)]
        factors = [(s, np.where(rng.random(sizes[s]) < 0.35, -np.inf, 0.0)) for s in scopes]
        model = jaxmc.factor_graph(sizes, factors)
        exact = enumerate_configurations(model)
        allowed = exact.configurations[exact.energies < np.inf]
        adjacent = (allowed[:, None] != allowed[None]).sum(axis=-1) == 1
        if len(allowed) and csgraph.connected_components(adjacent)[0] > 1:
            disconnected += 1
            assert may_be_reducible(model)
    assert disconnected > 20


def test_a_run_reports_what_zeros_did_to_it():
    either, equal, nothing = (jaxmc.sample(KEY, pair(table)) for table in (EITHER, EQUAL, 0))
    assert either.converged
    assert np.isnan([either.abs_magnetization, either.susceptibility, either.binder]).all()
    assert "binder" not in repr(either)
    assert equal.problems & Problem.REDUCIBLE
    assert nothing.problems & Problem.NOT_FINITE


def test_evidence_propagates_along_a_chain_of_equalities():
    equal, links = np.where(np.eye(2, dtype=bool), 0.0, -np.inf), np.c_[0:9, 1:10]
    model = jaxmc.factor_graph([2] * 10, [(links, equal)])
    assert may_be_reducible(model)
    held = model.with_evidence({9: 1})
    assert supported_states(held.factors())[:9].tolist() == [[False, True]] * 9
    assert not may_be_reducible(held)
