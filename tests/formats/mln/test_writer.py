import dataclasses

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.formats.mln.reader import load_training
from tests.models.logic import naive
from tests.models.logic.test_against_definition import HEADER, evidences, formulas

SMOKERS = "Smokes(person)\nFriends(person, person)\nJob(person, job!)\n"


def reloaded(model, folder):
    path, beside = folder / "saved.mln", folder / "saved.mln.db"
    beside.unlink(missing_ok=True)
    jaxmc.save(model, path)
    return jaxmc.load(path, evidence=beside if beside.exists() else None)


def assert_same_network(found, model):
    def meaning(grounding):
        """Without the places in the file, and with the domains by name."""
        domains = grounding.vocabulary.domains
        predicates = [
            each._replace(domains=[domains[d] for d in each.domains])
            for each in grounding.vocabulary.predicates
        ]
        texts = [[source.text for source in each] for each in (grounding.soft, grounding.hard)]
        unplaced = dict.fromkeys(["vocabulary", "soft", "hard", "named", "own_constants"])
        return predicates, texts, dataclasses.replace(grounding, **unplaced)

    assert meaning(found.structure) == meaning(model.structure)
    np.testing.assert_array_equal(found.weights, model.weights)


def assert_same_distribution(found, model):
    expected, answer = jaxmc.exact.eliminate(model), jaxmc.exact.eliminate(found)
    assert answer.log_z == pytest.approx(expected.log_z, abs=1e-9)
    np.testing.assert_allclose(answer.marginals, expected.marginals, atol=1e-9)


def test_the_program_is_written_as_a_person_would(tmp_path):
    text = (
        'job = {Cook, "J. Doe"}\nday = {1,...,7}\n*Works(person, day)\nJob(person, job!)\nRain\n\n'
        "0.25 Job(x,+j) => (EXIST d Works(x,d)) ^ !Rain\nRain v Job(x,Cook).\n"
    )
    jaxmc.save(jaxmc.markov_logic(text, evidence="Works(Anna, 3)"), tmp_path / "jobs.mln")
    assert (tmp_path / "jobs.mln").read_text().splitlines()[2:] == [
        'job = {Cook, "J. Doe"}',
        "day = {1,...,7}",
        "*Works(person, day)",
        "Job(person, job!)",
        "Rain",
        "",
        "0.25 Job(x,Cook) => (EXIST d Works(x,d)) ^ !Rain",
        '0.25 Job(x,"J. Doe") => (EXIST d Works(x,d)) ^ !Rain',
        "Rain v Job(x,Cook).",
    ]
    assert (tmp_path / "jobs.mln.db").read_text() == "!Works(Anna,1)\nWorks(Anna,3)\n"


def test_every_public_program_reads_back(answers, shared_data, tmp_path):
    cases = [case for case in answers.values() if case["format"] == "mln"]
    assert {shared_data / case["model"] for case in cases} == set(shared_data.glob("mln/*/*.mln"))
    for case in cases:
        evidence = shared_data / case["evidence_file"] if "evidence_file" in case else None
        closed = case.get("closed_world", ())
        model = jaxmc.load(shared_data / case["model"], evidence=evidence, closed_world=closed)
        assert_same_network(reloaded(model, tmp_path), model)


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.floats(-30, 30), formulas), min_size=1, max_size=2),
    st.lists(formulas, max_size=1),
    evidences,
    st.sets(st.sampled_from("SFR"), max_size=2),
    st.booleans(),
)
def test_random_programs_read_back(tmp_path_factory, soft, hard, evidence, closed, split):
    lines = [f"{weight!r} {naive.text(each)}" for weight, each in soft]
    # Without its people, the program takes them from the evidence and in that order.
    text = HEADER.removeprefix("p = {A, B}\n") + "\n".join(
        lines + [f"{naive.text(h)}." for h in hard]
    )
    try:
        model = jaxmc.markov_logic(
            text, evidence=evidence, closed_world=closed, split_weights=split
        )
    except ValueError:
        assume(False)
    try:
        found = reloaded(model, tmp_path_factory.mktemp("random"))
    except ValueError as error:
        # A clause such as `x = y` has no spelling of its own.
        if split and "cannot be saved" in str(error) and "has no type" in str(error):
            return
        raise
    assert_same_network(found, model)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1.5 (FORALL x Smokes(x)) v Friends(x,x)", {"split_weights": True}),
        ("0.5 Job(x,+j) ^ *Smokes(x)\n-1e-7 Friends(Bob,y)", {}),
        ("n = {-1, 0}\nP(n)\n2 (-1 = k v P(k))\n(-1 = k v !P(k)).", {}),
        ("1 Smokes(x) v Friends(x,y)", {"closed_world": ["Friends", "Smokes"]}),
    ],
)
def test_awkward_programs_keep_their_distribution(text, options, tmp_path):
    evidence = ["?Job(Cy,Vet)", "!Friends(Bob,Anna)", "Job(Anna,Cook)", "?Smokes(Anna)"]
    model = jaxmc.markov_logic(SMOKERS + text, evidence=evidence, **options)
    found = reloaded(model, tmp_path)
    assert_same_network(found, model)
    assert_same_distribution(found, model)


def test_evidence_added_after_grounding_is_kept(tmp_path):
    text = SMOKERS + "job = {Cook, Vet, Spy}\n0.7 Friends(x,y) ^ Job(x,Spy) => Smokes(y)"
    model = jaxmc.markov_logic(text, evidence=["!Job(Bob,Vet)", "Smokes(Anna)"])
    clamped = model.with_evidence({"Job(Anna,Spy)": 1, "Friends(Anna,Bob)": 1, "Smokes(Bob)": 0})
    assert_same_distribution(reloaded(clamped, tmp_path), clamped)
    with pytest.raises(ValueError, match=r"contradictory evidence on Job\(Bob,Vet\)"):
        jaxmc.save(model.with_evidence({"Job(Bob,Vet)": 1}), tmp_path / "other.mln")


def test_an_old_database_is_not_passed_over_in_silence(tmp_path):
    (tmp_path / "rain.mln.db").write_text("Rain\n")
    with pytest.warns(jaxmc.JaxmcWarning, match="was left as it is"):
        jaxmc.save(jaxmc.markov_logic("Rain\n1 Rain"), tmp_path / "rain.mln")


def test_what_cannot_be_written_leaves_no_file(tmp_path):
    path, rain = tmp_path / "model.mln", jaxmc.markov_logic("Rain\n1 Rain")
    with pytest.raises(TypeError, match="must be Markov logic"):
        jaxmc.save(jaxmc.ising(3), path)
    with pytest.raises(ValueError, match="finite weights"):
        jaxmc.save(dataclasses.replace(rain, weights=np.array([np.inf])), path)
    with pytest.raises(ValueError, match=r"`1.0 P\(A\) \^ A = y` would not read back"):
        jaxmc.save(jaxmc.markov_logic("t = {A}\nP(t)\n1 P(+x) ^ x = y"), path)
    assert not list(tmp_path.iterdir())


def test_training_data_is_a_closed_world(tmp_path):
    (path := tmp_path / "jobs.mln").write_text(SMOKERS + "Friends(x,y) => Smokes(x)\n")
    world = ["Smokes(Bob)", "Friends(Anna,Bob)", "Job(Bob,Cook)", "Job(Anna,Vet)"]
    model, data = load_training(path, world)
    assert (data.tolist(), model.evidence) == ([[1, 0, 0, 0, 1, 0, 0, 1]], None)
    model, data = load_training(path, world, given="Friends")
    assert (data.tolist(), model.structure.closed_world) == ([[1, 0, 0, 1]], ("Friends",))
    with pytest.raises(ValueError, match=r"Job\(Anna,!\) needs exactly one value"):
        load_training(path, world[:-1])
    with pytest.raises(ValueError, match="marks an atom of Smokes as unknown"):
        load_training(path, [*world, "?Smokes(Anna)"])
    with pytest.raises(ValueError, match="given names the undeclared predicate 'Foes'"):
        load_training(path, world, given=["Foes"])
