import math
import re

import pytest

import jaxmc

HEADER = "p = {A, B}\nq = {1,...,3}\nS(p)\nF(p, p)\nO(p, q!)\n"


def read(text):
    return jaxmc.markov_logic(HEADER + text)


def constants(model):
    return dict(model.structure.vocabulary.domains)


@pytest.mark.parametrize(
    ("loose", "grouped"),
    [
        ("!S(x) ^ S(y) v S(z)", "((!S(x)) ^ S(y)) v S(z)"),
        ("S(x) v S(y) ^ S(z)", "S(x) v (S(y) ^ S(z))"),
        ("S(x) v S(y) => S(z) v S(A)", "(S(x) v S(y)) => (S(z) v S(A))"),
        ("S(x) => S(y) <=> S(z) => S(A)", "(S(x) => S(y)) <=> (S(z) => S(A))"),
        ("exist y S(y) <=> F(x,y)", "EXIST y (S(y) <=> F(x,y))"),
        ("S(x) => Exists y F(x,y) ^ S(y)", "S(x) => (EXIST y (F(x,y) ^ S(y)))"),
        ("forall x, y F(x,y)", "FORALL x (FORALL y F(x,y))"),
        ("F(x,y) ^ x != y", "F(x,y) ^ !(x = y)"),
        ("S(v) v S(x)", "(S(v)) v (S(x))"),
        ("S(V) V S(x)\n  V !S(y)", "S(V) v S(x) v !S(y)"),
        ("S(x) =>\n\n  S(y) // why\n  v /* not\nthis */ S(z)", None),
        ("(S(x)\n  ^ S(y)\n)", "S(x) ^ S(y)"),
    ],
)
def test_grouping(loose, grouped):
    grouped = grouped or "S(x) => S(y) v S(z)"
    assert read(f"1 {loose}").formulas == read(f"1 {grouped}").formulas
    assert read(f"1 {loose}").structure.blocks == read(f"1 {grouped}").structure.blocks


@pytest.mark.parametrize(
    ("line", "weight"),
    [
        ("-1.5e-1 S(x)", -0.15),
        ("+.5\tS(x)", 0.5),
        ("2 (S(x))", 2),
        ("2!S(x)", 2),
        ("log(0.9/0.1) S(x)", math.log(9)),
        ("LOG\t(\t9\t)\t*\tSqrt(4)\tS(x)", 2 * math.log(9)),
        ("1 + 2*3 - 8/2/2 S(x)", 5),
        ("-(1 - exp(0)*sqrt(9)) (S(x))", 2),
        ("3 1 = i v O(x,i)", 3),
    ],
)
def test_weights(line, weight):
    assert read(line).weights.tolist() == pytest.approx([weight])


def test_star_and_plus_give_a_formula_for_each_choice():
    model = jaxmc.markov_logic(HEADER + "2 *S(+x) v F(x,y)", evidence="S(C)")
    assert model.formulas == tuple(f"{s}S({c}) v F({c},y)" for s in ("", "!") for c in "ABC")
    assert model.weights.tolist() == [2] * 6


def test_domains_are_declared_anywhere_and_grow():
    program = 'S(p)\n1 S("a//b, c") v S(x) ^ x = Zoë\np = {B,\n  -1,...,1\n}\np = {A-1, B}'
    model = jaxmc.markov_logic(program, evidence="S(Eve)")
    assert constants(model) == {"p": ("B", "-1", "0", "1", "A-1", '"a//b, c"', "Zoë", "Eve")}
    assert model.index('S("a//b, c")') == 5


def test_a_quantified_variable_hides_one_of_the_same_name():
    hidden, renamed = read("1 S(x) ^ EXIST x O(A,x)"), read("1 S(x) ^ EXIST i O(A,i)")
    assert hidden.structure.blocks == renamed.structure.blocks


def test_a_name_may_be_spelt_like_a_keyword():
    model = read("Log(q)\nV\nV v Log(1)\nLog(1) V V\nExp(q)\n2 Exp(2) v Log(1)")
    assert model.formulas == ("V v Log(1)", "Log(1) v V", "Exp(2) v Log(1)")


@pytest.mark.parametrize(
    "weight",
    [
        '__import__("pathlib").Path("ran").touch()',
        'log(open("ran", "w").write("12"))',
        "9**9**9**9",
        "(1).real",
        "abs(-1)",
        "1 if 1 else 2",
        "0x10",
        "1_0",
    ],
)
def test_a_weight_is_never_run_as_python(weight, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jaxmc.FormatError, match="line 6, column"):
        read(f"{weight} S(x)")
    assert not list(tmp_path.iterdir())


def test_one_hard_clause_of_propositions():
    marginals = jaxmc.exact.eliminate(jaxmc.markov_logic("H\nS()\nH v S.")).marginals
    assert marginals[:, 1] == pytest.approx([2 / 3, 2 / 3])


@pytest.mark.parametrize(
    ("line", "column", "problem"),
    [
        ("1 S(x) ^", 9, "got the end of the line"),
        ("1 S(x) & S(y)", 8, "expected '.', '<=>', '=>', '^', 'v' or the end of the line, got '&'"),
        ("/* a */ 1 (S(x) v S(y)\n2 S(x)", 23, "expected ')'"),
        ("1 S(x) /* a", 8, "never closed"),
        ("1 S(x) v T(x)", 10, "the predicate T is undeclared"),
        ("T(A)", 1, "the predicate T is undeclared"),
        ("1 S(x,y)", 3, "wrong arity: S(p) takes 1 argument, got 2"),
        ("1 O(x,x)", 7, "type clash: x is of both p and q"),
        ("1 O(x,i) ^ x = i", 14, "type clash"),
        ("1 EXIST y S(x)", 9, "y is in no predicate"),
        ("1 EXIST Y S(Y)", 9, "expected a variable"),
        ("1 S(x).", 7, "not both"),
        ("log(0) S(x)", 1, "finite weight"),
        ("1 S(x) => S(y) => S(z)", 16, "add parentheses"),
        ("1 O(x,i!)", 8, "only in a declaration"),
        ("1 S(+A)", 5, "needs a free variable"),
        ("r = {a}", 6, "expected a constant"),
        ("r = {3,...,1}", 6, "rising integers"),
        ("r = {1,3,...,9}", 6, "not support ranges with a step"),
        ('#include "f.cpp"', 1, "not support directives"),
        ("p mother(p)", 3, "not support function declarations"),
        ("1 S(mother(x))", 11, "not support functions"),
        ("1 O(x,i) ^ i <= 2", 14, "not support comparisons"),
        ("1 O(x,i-1)", 8, "not support arithmetic"),
        ("1 O(x,é-1)", 7, "not support arithmetic"),
        ("EXIST! x S(x).", 6, "not support counting"),
        ("1 [S(x) ^ S(y)]", 3, "not support square brackets"),
        ("G(p, q?)", 7, "at most one value"),
        ("1 S(x), S(y) => F(x,y)", 7, "not support commas"),
        ("1,5 S(x)", 2, "not support decimal commas"),
    ],
)
def test_errors_name_the_file_line_and_column(write, line, column, problem):
    path = write(HEADER + line, "bad.mln")
    place = re.escape(f"{path}, line 6, column {column}: ")
    with pytest.raises(jaxmc.FormatError, match=f"^{place}.*{re.escape(problem)}"):
        jaxmc.load(path)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("// nothing", {}, "declares no predicate"),
        ("S(person)\n1 S(x)", {}, "no constants in person"),
        ("*S(p)", {"evidence": "S(A)"}, "every predicate is closed"),
        (HEADER, {"closed_world": ["G"]}, "undeclared predicate 'G'; expected some of S, F, O"),
        (HEADER, {"split_weights": "no"}, "split_weights must be True or False"),
        ("smokers.mln", {}, "read a file with load"),
        (None, {}, "text must be a string"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_bad_arguments_are_named(text, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.markov_logic(text, **options)


def test_logic_options_are_refused_for_other_formats(write):
    with pytest.raises(ValueError, match=r"only to \.mln files"):
        jaxmc.load(write("MARKOV 1 2 0"), closed_world=["S"])
