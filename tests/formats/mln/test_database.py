import re

import numpy as np
import pytest

import jaxmc

PROGRAM = "p = {A, B}\nq = {1,...,3}\nS(p)\nF(p, p)\nO(p, q!)\n1 F(x,y) => S(x)\n"
FACTS = "S(A) // a comment\n\n! S ( B )\n/* F(B,B)\n*/ F(A, Zoë)\n?F(B,A)\n"


def observed(model):
    name = model.structure.vocabulary.variable_name
    return dict(zip(map(name, model.observed), model.observed_states.tolist(), strict=True))


def test_every_form_of_evidence_means_the_same(write):
    path = write(FACTS, "facts (1).db")
    forms = [
        FACTS,
        path,
        str(path),
        {"S(A)": True, "S(B)": np.False_, "F(A,Zoë)": 1, "F(B,A)": None},
        ["S(A) // from a.db", {"S(B)": "false"}, (write("F(A,Zoë)", "more.txt"), "S(A)")],
    ]
    for evidence in forms:
        model = jaxmc.load(write(PROGRAM, "m.mln"), evidence=evidence)
        assert observed(model) == {"S(A)": 1, "S(B)": 0, "F(A,Zoë)": 1}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows(write, encoding):
    program, facts = (text.replace("\n", "\r\n").encode(encoding) for text in (PROGRAM, FACTS))
    model = jaxmc.load(write(program, "M.MLN"), evidence=write(facts, "facts.db"))
    assert observed(model) == observed(jaxmc.markov_logic(PROGRAM, evidence=FACTS))


def test_a_code_page_never_merges_two_constants(write):
    facts = write('S("Zoë")\n!S("Zoé")'.encode("cp1252"), "facts.db")
    assert observed(jaxmc.markov_logic(PROGRAM, evidence=facts)) == {'S("Zoë")': 1, 'S("Zoé")': 0}


def test_evidence_does_not_close_a_predicate():
    facts = "F(A,B)\n"
    assert observed(jaxmc.markov_logic(PROGRAM, evidence=facts)) == {"F(A,B)": 1}
    closed = jaxmc.markov_logic(PROGRAM, evidence=facts, closed_world="F")
    assert (closed.size, observed(closed)) == (4, {})
    nearly = jaxmc.markov_logic(PROGRAM, evidence=facts + "?F(B,B)", closed_world=["F"])
    assert observed(nearly) == {"F(A,A)": 0, "F(A,B)": 1, "F(B,A)": 0}


@pytest.mark.parametrize(
    ("line", "column", "problem"),
    [
        ("S(x)", 3, "expected a constant, got the variable x"),
        ("  !T(A)", 4, "the predicate T is undeclared"),
        ("F(A)", 1, "wrong arity"),
        ("S(A) S(B)", 6, "expected the end of the line"),
        ("S(A", 4, "got the end of the line"),
        ("0.3 S(A)", 1, "not support probabilities"),
        ("---", 1, "not support several databases"),
        ("p = {C}", 3, "not support domain declarations"),
    ],
)
def test_errors_name_the_file_line_and_column(write, line, column, problem):
    path = write(f"/* two\nlines */ S(A)\n{line}\nS(B)", "bad.db")
    with pytest.raises(jaxmc.FormatError, match=f"bad.db, line 3, column {column}: .*{problem}"):
        jaxmc.markov_logic(PROGRAM, evidence=path)


@pytest.mark.parametrize(
    ("evidence", "closed", "message"),
    [
        ("S(A)\nS(B)\n!S(A)", (), "!S(A) (<evidence>, line 3) and S(A) (<evidence>, line 1)"),
        (["O(A,1)", "O(B,1)", "O(A,2)"], (), "(<evidence[0]>, line 1) and O(A,2) (<evidence[2]>"),
        ("!O(B,1)\n!O(B,2)\n!O(B,3)", (), "O(B,!) needs exactly one value, but the evidence"),
        ("O(A,1)", ["O"], "O(B,!) needs exactly one value, but the closed world"),
    ],
)
def test_contradictions_say_where(evidence, closed, message):
    with pytest.raises(ValueError, match=f"contradictory evidence: .*{re.escape(message)}"):
        jaxmc.markov_logic(PROGRAM, evidence=evidence, closed_world=closed)


@pytest.mark.parametrize(
    ("evidence", "error", "message"),
    [
        ("absent.db", FileNotFoundError, "absent.db"),
        ({"S(A)": 0.5}, ValueError, "True, False or None"),
        ({"!S(A)": False}, ValueError, "must name atoms"),
        (["S(A)", 3], TypeError, r"evidence\[1\] must be"),
    ],
)
def test_bad_evidence_is_named(evidence, error, message):
    with pytest.raises(error, match=message):
        jaxmc.markov_logic(PROGRAM, evidence=evidence)
