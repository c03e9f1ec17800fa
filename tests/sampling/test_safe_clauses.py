import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.sparse import csgraph

import jaxmc
from jaxmc.sampling.irreducibility import may_be_reducible
from tests.kernels.harness import energies

DECLARATIONS = "t = {1, 2}\nk = {X, Y, Z}\nA(t)\nB(t)\nC(k!)\n"
ATOMS = ["A(1)", "A(2)", "B(1)", "B(2)", "C(X)", "C(Y)", "C(Z)"]


@pytest.mark.parametrize(
    ("formulas", "evidence", "expected"),
    [
        ("1 A(x) <=> B(x)", None, False),
        ("A(x) => B(x).", None, False),
        ("A(x) <=> B(x).", None, True),
        ("A(x) <=> B(x).", "A(1)\n!B(2)", False),
        ("A(x).\nA(x) => B(x) v C(X).", None, False),
        ("A(1) => C(X).\nB(1) => C(Y).\nA(1) v B(1).", None, True),
    ],
)
def test_hard_formulas_raise_the_doubt_only_without_safe_states(formulas, evidence, expected):
    model = jaxmc.markov_logic(DECLARATIONS + formulas, evidence=evidence)
    assert may_be_reducible(model) == expected


def test_a_formula_stored_as_its_negation_has_the_opposite_safe_states():
    some_pair = "t = {1, ..., 6}\nA(t)\nB(t)\nEXIST x A(x) ^ B(x).\n"
    model = jaxmc.markov_logic(some_pair)
    assert [block.negated for block in model.structure.blocks] == [True]
    assert not may_be_reducible(model)
    assert may_be_reducible(jaxmc.markov_logic(some_pair + "A(x) ^ A(y) => x = y."))


formulas = st.recursive(
    st.tuples(st.sampled_from(["", "!"]), st.sampled_from(ATOMS)).map("".join),
    lambda part: st.tuples(part, st.sampled_from(["v", "^", "<=>"]), part).map(
        lambda words: f"({' '.join(words)})"
    ),
    max_leaves=6,
)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(formulas, min_size=1, max_size=3),
    st.dictionaries(st.integers(0, 4), st.integers(0, 1), max_size=2),
)
def test_without_the_doubt_single_changes_join_all_allowed_configurations(hard, evidence):
    try:
        model = jaxmc.markov_logic(DECLARATIONS + ".\n".join(hard) + ".").with_evidence(evidence)
    except ValueError:
        assume(False)
    states = np.array(list(itertools.product(*map(range, model.cardinalities))))
    states = states[(states[:, model.observed] == model.observed_states).all(axis=1)]
    allowed = states[np.isfinite(energies(model, states))]
    parts, _ = csgraph.connected_components((allowed[:, None] != allowed[None]).sum(axis=2) == 1)
    assert parts <= 1 or may_be_reducible(model)
