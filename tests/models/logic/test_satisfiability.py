import contextlib
import math

import numpy as np
import pytest

import jaxmc
from jaxmc.models.logic import clauses as satisfiability
from tests.models.logic.answers import solve


def pigeons(birds, holes):
    return f"""bird = {{1,...,{birds}}}
        hole = {{1,...,{holes}}}
        In(bird, hole!)
        In(a,h) ^ In(b,h) => a = b."""


def test_a_violation_by_the_evidence_names_the_grounding():
    message = r"line 3: the hard formula F\(x,y\) => S\(y\) is unsatisfiable.*x = Ann, y = Bob"
    with pytest.raises(ValueError, match=message):
        jaxmc.markov_logic("F(p,p)\nS(p)\nF(x,y) => S(y).", evidence="F(Ann,Bob)\n!S(Bob)")


def test_a_violation_by_the_closed_world_says_so():
    with pytest.raises(ValueError, match=r"line 4.*closed world makes it false 2 times"):
        jaxmc.markov_logic("p = {A,B,C}\n*S(p)\nT(p)\nS(x) ^ T(x).", evidence="S(A)")


def test_unit_propagation_follows_a_chain_without_the_solver(monkeypatch):
    monkeypatch.setattr(satisfiability, "MOST_SOLVER_LITERALS", 0)
    chain = [f"Next({i},{i + 1})" for i in range(50)]
    program = "*Next(n,n)\nOn(n)\nNext(i,j) ^ On(i) => On(j)."
    with pytest.raises(ValueError, match="line 3: the hard formulas are unsatisfiable"):
        jaxmc.markov_logic(program, evidence=[*chain, "On(0)", "!On(50)"])
    assert solve(jaxmc.markov_logic(program, evidence=[*chain, "On(0)"]))[0] == 0


def test_opposite_demands_name_both_lines_and_the_variable():
    with pytest.raises(ValueError, match=r"line 3; <text>, line 5: .* no value for S\(A\)"):
        jaxmc.markov_logic("S(p)\nR\nS(A).\nR.\n!S(x).")


def test_the_solver_decides_what_propagation_cannot():
    with pytest.raises(ValueError, match=r"line 4: .*unsatisfiable: no configuration"):
        jaxmc.markov_logic(pigeons(4, 3))
    assert solve(jaxmc.markov_logic(pigeons(4, 4)))[0] == pytest.approx(math.log(24))


@pytest.mark.parametrize("ban", ["A(x) => !B(x).", "A(x) ^ x != 3 => !B(x)."])
def test_a_formula_kept_as_its_opposite_is_checked_too(ban):
    program = f"p = {{1,...,7}}\nA(p)\nB(p)\nEXIST x A(x) ^ B(x).\n{ban}"
    if "3" not in ban:
        with pytest.raises(ValueError, match="unsatisfiable"):
            jaxmc.markov_logic(program)
        return
    model = jaxmc.markov_logic(program)
    assert any(block.negated for block in model.structure.blocks)
    assert solve(model)[0] == pytest.approx(6 * math.log(3))


def test_random_clauses_are_refused_exactly_when_no_world_satisfies_them():
    random, worlds = np.random.default_rng(0), np.indices((2,) * 6).reshape(6, -1).T
    verdicts = []
    for _ in range(40):
        atoms = random.random((32, 6)).argsort(axis=1)[:, :3]
        signs = random.integers(0, 2, atoms.shape)
        words = np.char.add(np.where(signs, "", "!"), np.char.mod("S(%d)", atoms))
        program = "S(n)\n" + "".join(" v ".join(clause) + ".\n" for clause in words)
        verdicts.append((worlds[:, atoms] == signs).any(axis=2).all(axis=1).any())
        refusal = pytest.raises(ValueError, match="unsatisfiable")
        with contextlib.nullcontext() if verdicts[-1] else refusal:
            jaxmc.markov_logic(program)
    assert 5 < sum(verdicts) < 35
