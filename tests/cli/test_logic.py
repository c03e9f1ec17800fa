import math

import pytest

PROGRAM = """
person = {Anna, Bob, Cara}
Smokes(person)
Cancer(person)
1.5 Smokes(x) => Cancer(x)
"""


@pytest.fixture(autouse=True)
def files(run, tmp_path):
    (tmp_path / "smokers.mln").write_text(PROGRAM)
    (tmp_path / "unweighted.mln").write_text(PROGRAM.replace("1.5", ""))
    (tmp_path / "broken.mln").write_text(PROGRAM.replace("=>", "=> =>"))
    (tmp_path / "anna.db").write_text("Smokes(Anna)\n")


@pytest.mark.parametrize("evidence", ["anna.db", "Smokes(Anna)", "Smokes(Anna)=true"])
def test_evidence_is_a_file_an_atom_or_an_assignment(answer, evidence):
    found = answer(f"marginals smokers.mln --evidence {evidence} --query Cancer")["marginals"]
    assert list(found) == ["Cancer(Anna)", "Cancer(Bob)", "Cancer(Cara)"]
    assert found["Cancer(Anna)"]["true"] == pytest.approx(1 / (1 + math.exp(-1.5)))


def test_a_closed_world_changes_the_answer_and_an_open_one_is_pointed_out(answer, run):
    line = "logz smokers.mln --evidence anna.db"
    closed = answer(f"{line} --closed-world Smokes")["log_z"]
    assert closed == pytest.approx(math.log(1 + math.exp(1.5)) + 2 * (1.5 + math.log(2)))
    assert "atoms of Smokes that the evidence omits are unknown" in run(line)[2]
    assert run(f"{line} --closed-world Smokes")[2] == ""


def test_info_shows_the_orbits_and_what_is_closed(answer, run):
    facts = answer("info smokers.mln --evidence anna.db --closed-world Smokes")
    assert (facts["closed_world"], facts["open_world"]) == (["Smokes"], ["Cancer"])
    assert (facts["orbits"], facts["largest_orbits"]) == (2, {"Cancer(Bob)": 2})
    assert "3 like Smokes(Anna), 3 like Cancer(Anna)" in run("info smokers.mln")[1]


def test_info_describes_a_network_that_has_no_weights_yet(answer):
    facts = answer("info unweighted.mln")
    assert (facts["unweighted_formulas"], facts["orbits"], facts["energy_bounds"]) == (1, 2, None)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info broken.mln", "broken.mln, line 5, column 18"),
        ("logz unweighted.mln", "unweighted.mln, line 5: inference needs a weight"),
        ("info smokers.mln --closed-world Drinks", "undeclared predicate 'Drinks'"),
        ("info smokers.mln --evidence anna.db --evidence !Smokes(Anna)", "contradictory evidence"),
        ("info smokers.mln --evidence Smokes(Anna)=often", "True, False or None"),
        ("info smokers.mln --evidence missing.db", "missing.db: No such file"),
        ("marginals smokers.mln --query Drinks", "'Drinks' is not declared"),
    ],
)
def test_bad_input_exits_2_with_a_message(run, line, message):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert message in err


def test_every_public_network_is_described_and_those_with_answers_match(
    answer, answers, shared_data
):
    cases = [case for case in answers.values() if case["format"] == "mln"]
    for case in cases:
        line = (
            f"{shared_data / case['model']} --closed-world={','.join(case.get('closed_world', []))}"
        )
        if "evidence_file" in case:
            line += f" --evidence {shared_data / case['evidence_file']}"
        assert answer(f"info {line}")["variables"] > 0
        if case["answer"] == "exact":
            assert answer(f"logz {line}")["log_z"] == pytest.approx(case["log_z"], abs=1e-7)
            found = answer(f"marginals {line}")["marginals"]
            for atom, expected in case["marginals"].items():
                assert found[atom]["true"] == pytest.approx(expected["true"], abs=1e-7)
    assert len(cases) == 12
