import chex
import jax
import numpy as np
import pytest

import jaxmc
from tests.models.logic.answers import solve
from tests.models.logic.programs import SMOKERS

PROGRAM = f"{SMOKERS}\nperson = {{Ann, Bob}}\nJob(person, job!)\n0.3 Job(x, Cook) ^ Smokes(x)\n"
PROGRAM += "Job(x, Nurse) => !Smokes(x).\njob = {Cook, Nurse, Pilot}"


@pytest.fixture(scope="module")
def model():
    return jaxmc.markov_logic(PROGRAM, evidence={"Friends(Ann,Bob)": True, "Cancer(Bob)": False})


def test_energy_counts_true_groundings(model):
    # Both smoke, Ann has cancer and is Bob's friend, and she cooks. Then Bob becomes a nurse.
    spins = np.array([[1, 1, 1, 0, 0, 1, 0, 0, 0, 2], [1, 1, 1, 0, 0, 1, 0, 0, 0, 1]])
    counts = [0, 1, 3, 1, 4, 1]
    assert model.true_groundings(spins).tolist() == [counts, counts]
    assert model.energy(spins).tolist() == pytest.approx([-model.weights @ counts, np.inf])


def test_energy_agrees_with_the_tables(model):
    states = np.indices(model.cardinalities).reshape(model.size, -1).T
    states = states[(states[:, model.observed] == model.observed_states).all(axis=1)]
    energies = np.asarray(jax.jit(lambda m, s: m.energy(s))(model, states), float)
    assert np.logaddexp.reduce(-energies) == pytest.approx(solve(model)[0], abs=1e-4)


def test_weights_can_be_traced_and_never_recompile(model):
    spins = np.array([1, 0, 1, 0, 0, 1, 1, 0, 0, 1])

    @jax.jit
    @chex.assert_max_traces(n=1)
    def gradient(network, weights):
        return jax.grad(lambda w: network.with_weights(w).energy(spins))(weights)

    again = jaxmc.markov_logic(
        PROGRAM.replace("0.3", "-2"), evidence=["!Cancer(Bob)", "Friends(Ann,Bob)"]
    )
    for network in model, again:
        found = gradient(network, network.weights)
        np.testing.assert_array_equal(found, -model.true_groundings(spins))


def test_tables_follow_traced_weights(model):
    traced = jax.jit(lambda w: [b.log_tables for b in model.with_weights(w).factor_blocks()])
    expected = model.with_weights(2 * model.weights).factor_blocks()
    for tables, block in zip(traced(2 * model.weights), expected, strict=True):
        np.testing.assert_allclose(tables, block.log_tables, rtol=1e-6)


def test_weights_of_the_wrong_shape_are_refused(model):
    with pytest.raises(ValueError, match="one for each formula"):
        model.with_weights([1.0])


def test_later_evidence_equals_grounding_with_it(model):
    later = {"Smokes(Ann)": True, "Job(Bob, Pilot)": True, "Cancer(Bob)": False}
    at_once = jaxmc.markov_logic(PROGRAM, evidence=[later, "Friends(Ann,Bob)"])
    clamped = model.with_evidence(later)
    assert clamped.observed.tolist() == at_once.observed.tolist()
    assert solve(clamped)[0] == pytest.approx(solve(at_once)[0])
    assert clamped.with_evidence(None).observed.tolist() == model.observed.tolist()


def test_later_evidence_can_be_traced(model):
    clamp = jax.jit(lambda v: model.with_evidence({"Smokes(Bob)": v}).clamp(np.zeros(10, int)))
    assert clamp(1).tolist() == [0, 1, 0, 0, 0, 1, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("evidence", "message"),
    [
        ({"Cancer(Bob)": True}, r"must not change Cancer\(Bob\)"),
        ({"Job(Ann,Cook)": False}, r"true atom of Job\(Ann,!\)"),
        ({"Job(Ann,Cook)": True, "Job(Ann,Pilot)": True}, "twice"),
        ({"Smokes(Eve)": True}, "Eve is not in person"),
        ({"Drinks(Ann)": True}, "'Drinks' is not declared"),
        ({"Smokes(Ann,Bob)": True}, "must have 1 argument"),
    ],
)
def test_bad_later_evidence_is_named(model, evidence, message):
    with pytest.raises(ValueError, match=message):
        model.with_evidence(evidence)


def test_unweighted_formulas_ground_but_inference_refuses_them():
    model = jaxmc.markov_logic("p = {A}\nS(p)\nC(p)\n1 S(x)\nS(x) => C(x)")
    with pytest.raises(ValueError, match=r"line 5: inference needs a weight .* S\(x\) => C\(x\)"):
        jaxmc.exact.eliminate(model)
    assert solve(model.with_weights([0, 0]))[0] == pytest.approx(np.log(4))


def test_every_variable_may_be_observed():
    model = jaxmc.markov_logic("S(p)\n1.5 S(x)", evidence="S(A)\n!S(B)\nS(C)")
    assert solve(model)[0] == 3


def test_saving_as_uai_keeps_the_distribution_and_its_constant(model, tmp_path):
    jaxmc.save(model, tmp_path / "m.uai")
    loaded = jaxmc.load(tmp_path / "m.uai", evidence=tmp_path / "m.uai.evid")
    found, expected = jaxmc.exact.eliminate(loaded), jaxmc.exact.eliminate(model)
    assert found.log_z == pytest.approx(expected.log_z, abs=1e-10)
    np.testing.assert_allclose(found.marginals, expected.marginals, atol=1e-12)
