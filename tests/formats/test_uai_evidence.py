import pytest

import jaxmc
from jaxmc.formats import load
from jaxmc.formats.uai import read_evidence
from jaxmc.support.errors import FormatError, JaxmcWarning

MODEL = jaxmc.factor_graph([2, 3, 2], [])
MODEL_TEXT = "MARKOV 3 2 3 2 0"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0", {}),
        ("1\n0\n", {}),
        ("1\n1 0\n", {1: 0}),
        ("1 1 1 0", {1: 0}),
        ("2\n2 1\n1 2", {1: 2, 2: 1}),
        ("c one sample\r\n1\r\n2\t2 1 1 2\r\n".encode("utf-16"), {1: 2, 2: 1}),
        ("2 1 2 1 2", {1: 2}),
    ],
)
def test_the_number_of_tokens_decides_the_layout(write, content, expected):
    assert read_evidence(write(content, "model.evid"), MODEL) == expected


@pytest.mark.parametrize("content", ["0\n0\n", "0\n2 0\n"])
def test_tokens_after_no_evidence_draw_a_warning(write, content):
    with pytest.warns(JaxmcWarning, match=r"model\.evid, line 2: .*ignored"):
        assert read_evidence(write(content, "model.evid"), MODEL) == {}


def test_states_become_the_values_of_the_model(write):
    assert read_evidence(write("2 0 0 3 1", "model.evid"), jaxmc.ising((2, 2))) == {0: -1, 3: 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: expected the number of observed variables .* got an empty file"),
        ("x=1", "line 1: expected the number of observed variables"),
        ("2\n0 1\n1", "line 3: expected 2 pairs of variable and state, got the end"),
        ("1 2", "line 1: expected 2 pairs of variable and state after a sample count of 1"),
        (f"{10**12} 0 1", f"line 1: expected {10**12} pairs"),
        ("1 0 1\n2 1", "line 2: expected the end of the file"),
        ("1 0 1 1", "line 1: expected the end of the file"),
        ("2\n1 0 1\n1 0 0", "line 3: expected the end of the file after one sample"),
        ("1\n3 0", "line 2: expected a variable from 0 to 2, got '3'"),
        ("1\n0 2", "line 2: expected a state from 0 to 1 for variable 0, got '2'"),
        ("1\n0 -1", "line 2: expected a state from 0 to 1 for variable 0, got '-1'"),
        ("2\n1 2\n1 0", "line 3: expected state 2 for variable 1, as given earlier, got '0'"),
    ],
)
def test_malformed_evidence_names_its_file_and_line(write, content, message):
    with pytest.raises(FormatError, match=rf"model\.evid, {message}"):
        read_evidence(write(content, "model.evid"), MODEL)


def test_load_takes_evidence_in_every_form(write):
    path, beside = write(MODEL_TEXT), write("2 1 2 0 1", "model.uai.evid")
    for evidence in (beside, str(beside), {1: 2, 0: 1}, {"1": "2", 0: " 1"}, ([1, 0], [2, 1])):
        model = load(path, evidence=evidence)
        assert (model.observed.tolist(), model.observed_states.tolist()) == ([0, 1], [1, 2])
    assert load(path).evidence is None


@pytest.mark.parametrize(
    ("evidence", "message"),
    [
        ({"HR": "1"}, "each variable of a UAI model as an index from 0, got 'HR'"),
        ({"1": "HIGH"}, "each state of a UAI model as an index from 0, got 'HIGH'"),
        ({"1": "0", "01": "1"}, "each variable once, got 1 twice"),
        ({"1": "3"}, "variable 1 an integer from 0 to 2, got 3"),
    ],
)
def test_bad_evidence_given_as_strings_is_named(write, evidence, message):
    with pytest.raises(ValueError, match=f"evidence must .*{message}"):
        load(write(MODEL_TEXT), evidence=evidence)
