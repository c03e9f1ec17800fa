import pytest

import jaxmc
from tests.models.logic.answers import solve

ANSWERED = [
    "alchemy_binomial",
    "alchemy_multinomial",
    "alchemy2_smokers",
    "forclift_friendsmoker",
    "lomrf_multinomial",
    "pracmln_smokers",
    "pracmln_tweety",
    "tuffy_smoke",
]
UNWEIGHTED = {"alchemy_smoking_unweighted": 2, "alchemy_cfg": 27, "forclift_univ": 15}


@pytest.fixture
def load(answers, shared_data):
    def load_case(name, **options):
        case = answers[name]
        evidence = shared_data / case["evidence_file"] if "evidence_file" in case else None
        closed = case.get("closed_world", ())
        path = shared_data / case["model"]
        return jaxmc.load(path, evidence=evidence, closed_world=closed, **options)

    return load_case


def test_no_case_is_left_out(answers):
    cases = {name for name, case in answers.items() if case["format"] == "mln"}
    assert cases == {*ANSWERED, *UNWEIGHTED, "tuffy_cse"}


@pytest.mark.parametrize("name", ANSWERED)
def test_exact_answers_match(name, answers, load):
    log_z, chance = solve(load(name))
    assert log_z == pytest.approx(answers[name]["log_z"], abs=1e-7)
    expected = {atom: states["true"] for atom, states in answers[name]["marginals"].items()}
    assert {atom: chance(atom) for atom in expected} == pytest.approx(expected, abs=1e-7)


def test_splitting_weights_moves_a_marginal(load):
    whole, split = (solve(load("pracmln_smokers", split_weights=s))[1] for s in (False, True))
    assert (whole("Smokes(John)"), split("Smokes(John)")) == pytest.approx((0.94, 0.76), abs=0.005)


@pytest.mark.parametrize("name", UNWEIGHTED)
def test_programs_for_learning_ground(name, load):
    model = load(name)
    assert len(model.formulas) == UNWEIGHTED[name]
    with pytest.raises(ValueError, match="inference needs a weight"):
        model.require_parameters()


def test_the_department_grounds_to_its_one_open_predicate(load):
    model = load("tuffy_cse")
    assert (model.size, len(model.formulas)) == (68**2, 94)
    assert len(model.structure.blocks) <= 4
