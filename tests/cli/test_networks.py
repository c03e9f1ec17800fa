import shutil

import pytest

import jaxmc
from jaxmc.models import bayesian_network
from tests.models.networks import JOINT, lawn


@pytest.fixture(autouse=True)
def _lawn_file(tmp_path):
    jaxmc.save(lawn({"Grass": "wet"}), tmp_path / "lawn.bif")


def test_a_public_network_matches_its_answer(answer, answers, shared_data, tmp_path):
    case = answers["child#2"]
    shutil.copy(shared_data / case["model"], tmp_path)
    words = "child.bif" + "".join(f" --evidence {n}={s}" for n, s in case["evidence"].items())
    assert answer(f"logz {words}")["log_z"] == pytest.approx(case["log_z"], abs=1e-6)
    found = answer(f"marginals {words}")["marginals"]
    for name, expected in case["marginals"].items():
        assert found[name] == pytest.approx(expected, abs=1e-6)


def test_digits_are_names(answer, tmp_path):
    found = answer("marginals lawn.bif --evidence Hose=0 --query Grass --joint Rain,Cloudy")
    assert found["marginals"]["Grass"]["wet"] == pytest.approx(
        JOINT[1, ..., 1].sum() / JOINT[..., 1].sum()
    )
    assert found["joint"][0]["variables"] == ["Rain", "Cloudy"]
    jaxmc.save(bayesian_network({"1": [0.25, 0.75], "0": [1.0]}), tmp_path / "digits.bif")
    found = answer("marginals digits.bif --query 1")["marginals"]
    assert found == {"1": pytest.approx({"0": 0.25, "1": 0.75})}


def test_info_lists_names(answer):
    facts = answer("info lawn.bif --evidence Rain=>=5 --evidence lawn.bif.evid")
    assert facts["model"] == "Bayesian network of 4 variables and 4 arcs"
    assert facts["evidence"] == {"Grass": "wet", "Rain": ">=5"}
    assert facts["states"]["Hose"] == ["1", "0"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--evidence rain=0", "did you mean 'Rain'"),
        ("--evidence Grass=1", "there are 'dry', 'wet'"),
        ("--evidence Grass=dry --evidence Grass=wet", "gives Grass both dry and wet"),
        ("--evidence Cloudy=FALSE --evidence Rain=>=5", "evidence is impossible"),
        ("--query Gras", "did you mean 'Grass'"),
    ],
)
def test_bad_words_exit_with_a_message(run, words, message):
    code, _, error = run(f"marginals lawn.bif {words}")
    assert code == 2
    assert message in error
