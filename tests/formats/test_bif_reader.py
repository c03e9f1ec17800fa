import unicodedata

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.support.errors import FormatError

CLEAN = """network lawn {
}
variable Météo {
  type discrete [ 3 ] { <5, Asy/Patch, 0 };
}
variable B {
  type discrete [ 2 ] { 1, 0 };
}
variable C {
  type discrete [ 2 ] { yes, no };
}
probability ( Météo ) {
  table 0.2, 0.3, 0.5;
}
probability ( B ) {
  default 0.4 0.6;
}
probability ( C | B, Météo ) {
  (0, 0) 0.6, 0.4;
  (1, <5) 0.1, 0.9;
  default 0.5, 0.5;
  (0, Asy/Patch) 1, 0;
}
"""
ROWS = CLEAN[CLEAN.index("  (0, 0)") : -2]
TABLE_OF_C = [[[0.1, 0.9], [0.5, 0.5], [0.5, 0.5]], [[0.5, 0.5], [1, 0], [0.6, 0.4]]]
SPELLINGS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code page in a comment": "// café\n".encode("cp1252") + CLEAN.encode(),
    "crlf, tabs, no final newline": CLEAN.strip().replace("\n", "\r\n").replace(" ", "\t"),
    "decomposed accents": CLEAN.replace("Météo", unicodedata.normalize("NFD", "Météo"), 2),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "one line": CLEAN.replace("\n", "").replace(", ", ","),
    "comments": "# title\n" + CLEAN.replace(";", "; // a ; }\n\n").replace("{", '/* "\n */{'),
    "capitals": CLEAN.replace("variable", "VARIABLE")
    .replace("type discrete", "Type Discrete")
    .replace("default", "DEFAULT"),
    "properties": CLEAN.replace("{\n", '{\n property "a;//}" = (1,\n 2);\n property open = 5"\n'),
    "quotes and no bar": CLEAN.replace("Météo", '"Météo"').replace("| B,", "B"),
    "tables first": CLEAN[CLEAN.index("probability") :] + CLEAN[: CLEAN.index("probability")],
    "flat table": CLEAN.replace(ROWS, "table .1 .5 .5 .5 1 6e-1 .9 .5 .5 .5 0 .4;"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_network(write, spelling):
    network = jaxmc.load(write(SPELLINGS[spelling], "lawn.BIF"))
    assert network.variables == ("Météo", "B", "C")
    assert network.states("Météo") == ("<5", "Asy/Patch", "0")
    np.testing.assert_allclose(network.table("B"), [0.4, 0.6])
    np.testing.assert_allclose(network.table("C"), TABLE_OF_C)


def test_commas_let_states_hold_spaces(write):
    network = jaxmc.load(write(CLEAN.replace("Asy/Patch", "very low"), "lawn.bif"))
    assert network.states(0) == ("<5", "very low", "0")
    np.testing.assert_allclose(network.table("C"), TABLE_OF_C)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("[ 3 ]", "[ 1000000000000 ]", 4, "1000000000000 states of Météo, got 3"),
        ("yes, no", "yes, yes", 10, "distinct states of C"),
        ("variable C", "variable B", 9, "one declaration of B"),
        ("( B )", "( Météo )", 15, "one probability block for Météo"),
        ("| B,", "| b,", 18, "declared variable, got 'b' .did you mean 'B'"),
        ("| B,", "| B, B,", 18, "distinct parents"),
        ("( B )", "( B | C )", 15, "no cycle, got B -> C -> B"),
        ("(1, <5)", "(1, 1)", 20, "a state of Météo, got '1'"),
        ("(1, <5)", "(1)", 20, "2 labels"),
        ("(1, <5)", "(0, 0)", 20, "each row in the table of C once"),
        ("default 0.5, 0.5;", "", 18, r"the row \(1, Asy/Patch\) or a default"),
        ("0.1, 0.9", "0.1, 0.8", 20, "C given B = 1, Météo = <5 .* sum of 0.9"),
        ("1, 0;", "0, 0;", 22, "C given B = 0, Météo = Asy/Patch .* sum of 0$"),
        ("0.1, 0.9", "0,1 0,9", 20, "table of C, got '9'"),
        ("0.5, 0.5", "0.5, 0.6", 21, "sum of 1.1"),
        ("0.1, 0.9", "-0.1, 1.1", 20, "table of C, got '-0.1'"),
        ("0.1, 0.9", "0.1, NaN", 20, "table of C, got 'NaN'"),
        ("0.1, 0.9", "0.1, 0.9.", 20, "got '0.9.'"),
        ("0.1, 0.9", "0.1, 0.9, 0", 20, "2 probabilities of C, got 3"),
        ("(0, 0)", "property function max; (0, 0)", 19, "for C, got a noisy-max"),
        ("(0, 0)", "/* (0, 0)", 19, "close this comment"),
        ("probability ( B ) {\n  default 0.4 0.6;\n}", "", 6, "a probability block for B"),
        ("network", "<?xml", 1, "XMLBIF"),
        (CLEAN, "", 1, "at least one variable"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_name_the_file_and_the_line(write, old, new, line, message):
    with pytest.raises(FormatError, match=rf"lawn\.bif, line {line}: .*{message}"):
        jaxmc.load(write(CLEAN.replace(old, new), "lawn.bif"))


def test_a_huge_default_is_refused_before_it_is_allocated(write):
    names = [f"V{number}" for number in range(30)]
    text = "".join(f"variable {name} {{type discrete[3]{{a b c}};}}\n" for name in names)
    with pytest.raises(FormatError, match=r"line 31: .* written out, got 2.06e\+14 .* V0"):
        jaxmc.load(write(f"{text}probability ({' '.join(names)}) {{default 1 0 0;}}", "big.bif"))


def test_damage_gives_a_network_or_a_located_error(write):
    generator, outcomes = np.random.default_rng(0), []
    pieces = [*'{}()[];,|"/*#-.e019 \n', "", "//", "/*", "table", "property", "1e999", "B", "\0"]
    damaged = [CLEAN[:end] for end in range(len(CLEAN))]
    for _ in range(600):
        start, length = generator.integers(len(CLEAN)), generator.integers(4)
        damaged.append(
            CLEAN[:start] + pieces[generator.integers(len(pieces))] + CLEAN[start + length :]
        )
    for text in damaged:
        try:
            jaxmc.load(write(text, "lawn.bif")).check_tables()
            outcomes.append("read")
        except FormatError as error:
            outcomes.append("located" if "lawn.bif, line " in str(error) else str(error))
    assert set(outcomes) == {"read", "located"}
    assert outcomes[: len(CLEAN)].count("read") == 1  # Only the final newline can be cut off.


def test_twins_islands_and_full_evidence(write):
    sizes = {"A": 2, "B": 2, "C": 2, "Alone": 300, "Sure": 1}
    text = "".join(
        f"variable {name} {{ type discrete [{size}] {{ {' '.join(map(str, range(size)))} }}; }}"
        for name, size in sizes.items()
    )
    text += "".join(f"probability ({name} | A) {{ (0) 1 0; (1) .5 .5; }}" for name in "BC")
    text += "probability (A) { table .5 .5; } probability (Sure) { table 1; }"
    path = write(f"{text} probability (Alone) {{ table {'0 ' * 298} .75 .25; }}", "odd.bif")
    key = jax.random.key(0)
    found = jaxmc.marginals(key, jaxmc.load(path, evidence={"B": "0", "C": "0"}))
    assert (found["A"]["0"], found["Alone"]["299"]) == pytest.approx((0.8, 0.25))
    clamped = jaxmc.load(path, evidence=dict.fromkeys("ABC", "1") | {"Alone": "299", "Sure": "0"})
    assert jaxmc.log_partition(key, clamped).log_z == pytest.approx(np.log(0.5**3 * 0.25))


def test_public_networks_match_their_answers(shared_data, answers):
    cases = {name: case for name, case in answers.items() if case["format"] == "bif"}
    assert cases.pop("carpo")["answer"] == "none"
    assert len(cases) >= 12
    for case in cases.values():
        network = jaxmc.load(shared_data / case["model"], evidence=case["evidence"])
        key = jax.random.key(0)
        assert jaxmc.log_partition(key, network).log_z == pytest.approx(case["log_z"], abs=1e-6)
        found = jaxmc.marginals(key, network).to_dict()["marginals"]
        for name, expected in case["marginals"].items():
            assert found[name] == pytest.approx(expected, abs=1e-6), (case["name"], name)


def test_carpo_is_refused_by_name(shared_data):
    with pytest.raises(FormatError, match=r"carpo\.bif, line 504: .* N5, got a noisy-max"):
        jaxmc.load(shared_data / "bif" / "carpo.bif")
