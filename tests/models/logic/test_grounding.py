import math
import tracemalloc

import numpy as np
import pytest

import jaxmc
from jaxmc.models.logic import grounding
from jaxmc.models.logic.network import UNKNOWN
from tests.models.logic.answers import solve
from tests.models.logic.programs import ASTHMA, SMOKERS, TRANSITIVE, among


def shapes(model):
    return [(block.literals.array.shape, block.negated) for block in model.structure.blocks]


@pytest.mark.parametrize(
    ("program", "log_z", "smokes", "cancer", "friends"),
    [
        (SMOKERS, 67.4840674282, 0.0668586338, 0.1057584870, 0.0095393223),
        (TRANSITIVE, 94.4834990655, 0.0668733900, 0.1057617171, 0.0093533167),
        (ASTHMA, 10.8384822692, 0.150754, 0.575377, 0.482412),
    ],
    ids=["smokers", "transitive", "asthma"],
)
def test_three_people_match_the_closed_forms(program, log_z, smokes, cancer, friends):
    found, chance = solve(jaxmc.markov_logic(among(3, program)))
    assert found == pytest.approx(log_z, abs=1e-9)
    chances = [chance(atom) for atom in ("Smokes(1)", "Cancer(2)", "Friends(1, 3)")]
    assert chances == pytest.approx([smokes, cancer, friends], abs=1e-6)


def test_a_million_clauses_take_three_blocks_and_little_memory():
    tracemalloc.start()
    model = jaxmc.markov_logic(among(100, TRANSITIVE))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [shape for shape, _ in shapes(model)] == [(10_200, 1, 1), (100, 1, 2), (990_000, 1, 3)]
    # Transitivity is a tautology where x = y or y = z, and the spread of smoking where x = y.
    assert model.structure.satisfied == (0, 0, 0, 0, 100, 2 * 100**2 - 100)
    assert peak < 200e6


def test_the_size_of_a_chunk_does_not_matter(monkeypatch):
    program, evidence = among(4, TRANSITIVE + "Cancer(x) => Smokes(x)."), "Friends(1,2)"
    whole = jaxmc.markov_logic(program, evidence=evidence)
    monkeypatch.setattr(grounding, "_LITERALS_AT_ONCE", 20)
    chunked = jaxmc.markov_logic(program, evidence=evidence)
    assert chunked.structure.satisfied == whole.structure.satisfied
    assert solve(chunked)[0] == pytest.approx(solve(whole)[0])


def test_closed_predicates_prune_a_trillion_groundings():
    ring = [f"Knows({i},{i % 10_000 + 1})" for i in range(1, 10_001)]
    program = "*Knows(p,p)\nHappy(p)\n1 Knows(x,y) ^ Knows(y,z) ^ Happy(x) => Happy(z)"
    model = jaxmc.markov_logic(program, evidence="\n".join(ring))
    assert shapes(model) == [((10_000, 1, 2), False)]
    assert model.structure.satisfied == (10**12 - 10_000,)


def test_an_existential_conjunction_is_kept_as_its_opposite():
    model = jaxmc.markov_logic("p = {1,...,40}\nA(p)\nB(p)\n2 EXIST x A(x) ^ B(x)")
    assert shapes(model) == [((1, 40, 2), True)]
    both = np.zeros((2, 80), int)
    both[:, 7], both[0, 47], both[1, 48] = 1, 1, 1
    assert model.energy(both).tolist() == [-2, 0]


def test_a_wide_clause_is_no_table_until_one_is_asked_for():
    model = jaxmc.markov_logic("p = {1,...,200}\nA(p)\nEXIST x A(x).")
    assert shapes(model) == [((1, 1, 200), False)]
    with pytest.raises(jaxmc.IntractableError, match="200 variables"):
        model.factor_blocks()


def test_quantifiers_over_an_empty_domain():
    model = jaxmc.markov_logic("R\nA(p)\n1 R v EXIST x A(x)\n2 FORALL x A(x)\n4 A(x)")
    assert solve(model)[0] == pytest.approx(2 + math.log(1 + math.e))


def test_facts_are_distinct_and_leave_out_the_default():
    evidence = "F(B,A)\nF(A,B)\nF(A,B)\n!F(A,A)\n?F(B,B)\n!S(A)\n?S(B)\nS(C)\n"
    structure = jaxmc.markov_logic("p = {A,B}\n*F(p,p)\nS(p)", evidence=evidence).structure
    friends, smokes = (facts.array.tolist() for facts in structure.facts)
    assert friends == [[0, 1, 1], [1, 0, 1], [1, 1, UNKNOWN]]
    assert smokes == [[0, 0], [2, 1]]
    assert structure.closed_world == ("F",)
    assert len(structure.fixed.array) == 8 + 2


def test_named_constants_come_from_atoms_equalities_and_plus():
    program = "p = {A,B,C,D}\nq = {U,V}\nr = {W}\nS(p)\nT(q)\nQ(r)\n1 S(B)\nS(x) v D = x.\n1 T(+y)"
    structure = jaxmc.markov_logic(program, evidence="S(C)\nS(A)\nQ(W)").structure
    assert [each.array.tolist() for each in structure.named] == [[1, 3], [0, 1], []]


def test_false_evidence_removes_one_state_of_a_variable():
    model = jaxmc.markov_logic("f = {1,...,4}\nDie(f!)\nlog(2) Die(1)", evidence="!Die(2)")
    chance = solve(model)[1]
    assert [chance(f"Die({face})") for face in (1, 2, 3)] == pytest.approx([0.5, 0, 0.25])


@pytest.mark.parametrize(
    ("formula", "clauses", "weights"),
    [
        ("6 A(x) <=> B(x)", ("!A(x) v B(x)", "!B(x) v A(x)"), [3, 3]),
        ("6 A(x) ^ B(y) ^ (A(x) v !A(x)) ^ A(x)", ("A(x)", "B(y)"), [3, 3]),
        ("6 FORALL x A(x) => EXIST y B(y)", ("!A(x) v (EXIST y B(y))",), [6]),
        ("A(x) ^ B(x).", (), []),
    ],
)
def test_split_weights_shares_them_among_distinct_clauses(formula, clauses, weights):
    model = jaxmc.markov_logic(f"p = {{1,2}}\nA(p)\nB(p)\n{formula}", split_weights=True)
    assert (model.formulas, model.weights.tolist()) == (clauses, weights)


def test_split_weights_refuses_an_existential_conjunction():
    with pytest.raises(ValueError, match="line 3: split_weights needs"):
        jaxmc.markov_logic("p = {1,2}\nA(p)\n1 EXIST x A(x) ^ A(1)", split_weights=True)


@pytest.mark.parametrize(
    ("program", "size"),
    [
        (among(1000, "F(person,person)\n1 F(x,y) ^ F(y,z) => F(x,z)"), "line 2.*1,000,000,000 gr"),
        (among(5000, "F(person,person)"), "25,000,000 open atoms"),
        (among(10**9, "S(person)"), "1,000,000,000 constants"),
        (among(300, "F(person,person)\n1 F(+x,+y)"), "90,000 formulas"),
        (among(200, "A(person)\nB(person)\n1 A(y) <=> EXIST x A(x) ^ B(x)"), "over 1e\\+30"),
    ],
    ids=["literals", "atoms", "constants", "formulas", "clauses"],
)
def test_a_grounding_too_large_is_refused_with_its_size(program, size):
    with pytest.raises(jaxmc.IntractableError, match=size):
        jaxmc.markov_logic(program)


def test_a_join_too_large_is_refused_with_its_size():
    star = "\n".join(f"F(0,{i})" for i in range(5000))
    with pytest.raises(jaxmc.IntractableError, match=r"line 3.*25,000,000 ways"):
        jaxmc.markov_logic("*F(p,p)\nS(p)\n1 F(x,y) ^ F(x,z) => S(y) v S(z)", evidence=star)
