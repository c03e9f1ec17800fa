import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.models import bayesian_network
from jaxmc.models.fingerprint import fingerprint
from jaxmc.symmetry import find_orbits
from tests.models.networks import JOINT, TABLES, lawn

KEY = jax.random.key(0)
COIN, COPY = [0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]]


def test_the_distribution_is_the_product_of_the_tables():
    network, configurations = lawn(), np.moveaxis(np.indices(JOINT.shape), 0, -1)
    np.testing.assert_allclose(np.exp(-network.energy(configurations)), JOINT, rtol=1e-5)
    assert network.variables == ("Grass", "Cloudy", "Rain", "Hose")
    assert (network.index("Rain"), network.parents("Grass")) == (2, ("Hose", "Rain"))
    for name, table in TABLES.items():
        np.testing.assert_allclose(network.table(name), table)
    assert eliminate(lawn({"Grass": "wet"})).log_z == pytest.approx(np.log(JOINT[1].sum()))


def test_rounded_rows_are_rescaled():
    assert eliminate(bayesian_network({"A": [0.333] * 3})).log_z == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("evidence", "variable", "state"),
    [
        ({"Hose": "0"}, 3, 1),
        ({3: "1"}, 3, 0),
        ({3: 0}, 3, 0),
        ({"Rain": 0}, 2, 0),
        ({"Rain": 2}, 2, 2),
        ({"Cloudy": True}, 1, 0),
        ({"Cloudy": np.False_}, 1, 1),
        (([2], [1]), 2, 1),
    ],
)
def test_strings_are_names_and_integers_are_positions(evidence, variable, state):
    network = lawn(evidence)
    assert (network.observed.tolist(), network.observed_states.tolist()) == ([variable], [state])


@pytest.mark.parametrize(
    ("evidence", "message"),
    [
        ({"rain": "0"}, "did you mean 'Rain'"),
        ({"2": "0"}, "got '2' .there are 'Grass', 'Cloudy'"),
        ({"Grass": "Wet"}, "give Grass one of its states, got 'Wet' .did you mean 'wet'"),
        ({"Rain": "1"}, "there are '0', '<5', '>=5'"),
        ({"Hose": 0}, "0 is ambiguous: write '0' .* or '1'"),
        ({"Grass": True}, "got 'True'"),
        ({"Grass": 2}, "give Grass .* from 0 to 1; got 2"),
        ({"Grass": "wet", 0: "wet"}, "Grass twice"),
    ],
)
def test_bad_evidence_is_named(evidence, message):
    with pytest.raises(ValueError, match=message):
        lawn(evidence)


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        (
            dict.fromkeys("ABC", COPY),
            {"parents": {"B": "A", "C": "B", "A": "C"}},
            "A -> B -> C -> A",
        ),
        ({"A": COPY}, {"parents": {"A": "A"}}, "no cycle, got A -> A"),
        ({"A": [1.5, -0.5]}, {}, "probabilities of A .* the entry -0.5"),
        ({"A": [0, 0]}, {}, "probabilities of A .* a sum of 0$"),
        ({"A": [np.nan, 1]}, {}, "table of A must be finite"),
        ({"A": COIN, "B": [COIN, [0.5, 0.49]]}, {"parents": {"B": "A"}}, "B given A = 1 .* 0.99"),
        ({"A": COIN, "B": COPY}, {}, r"table of B must have shape \(2,\)"),
        ({"Age": COIN, "B": COPY}, {"parents": {"B": "age"}}, "parent of B .* mean 'Age'"),
        ({"A": COIN}, {"states": {"Z": ["a", "b"]}}, "each key of states"),
        ({"A": COIN}, {"states": {"A": ["a", "a"]}}, "states of A must be distinct"),
        ({"A\x1b[0m": COIN}, {}, "printable"),
        ({"A": 1.0}, {}, "axis of states"),
        ({}, {}, "at least one variable"),
    ],
)
def test_bad_networks_are_refused_by_name(tables, options, message):
    with pytest.raises(ValueError, match=message):
        bayesian_network(tables, **options)


@pytest.mark.parametrize("state", [None, ["wet"], np.array([1]), np.array(True)])
def test_a_state_is_one_name_or_position(state):
    with pytest.raises(TypeError, match="give Grass one of its states by name or position"):
        lawn({"Grass": state})


@pytest.mark.parametrize("order", [1, -1])
def test_both_encodings_of_an_accent_are_one_name(order):
    own, other = ["\u00e9", "e\u0301"][::order]
    network = bayesian_network({own: COIN}, states={other: ["a", own]}, evidence={other: other})
    assert (network.variables, network.observed_states.tolist()) == ((own,), [1])
    with pytest.raises(ValueError, match="must be distinct"):
        bayesian_network({own: COIN, other: COIN})


def test_new_evidence_and_tables_share_a_program():
    traces = []
    energy = jax.jit(lambda model: traces.append(1) or model.energy(model.clamp(np.ones(4, int))))
    first, second = energy(lawn({"Grass": "wet"})), energy(lawn({"Grass": "dry"}, Cloudy=COIN))
    assert len(traces) == 1
    np.testing.assert_allclose(np.exp([-first, -second]), [0.017, 0.00375], rtol=1e-5)


def test_traced_tables_have_gradients_and_bad_ones_show():
    def energy(rain):
        return lawn(Rain=rain).energy([1, 1, 1, 1])

    rain = jnp.array(TABLES["Rain"])
    gradient = jax.jit(jax.grad(energy))(rain)
    np.testing.assert_allclose(gradient, [[0, 0, 0], [1, -9, 1]], rtol=1e-5)
    assert np.isnan(jax.jit(jax.vmap(energy))(np.stack([2 * rain, 0 * rain]))).all()


@pytest.mark.parametrize("states", [2, 3, 8])
def test_a_bad_traced_row_stays_nan_once_compiled(states):
    def table(rows):
        return bayesian_network({"A": [0.25] * 4, "B": rows}, {"B": "A"}).table("B")

    good = np.arange(states) / np.arange(states).sum()
    rows = np.stack([good, 0 * good, 2 * good, 2 * good - 1 / states])
    expected = np.stack([good, *[good * np.nan] * 3])
    np.testing.assert_allclose(jax.jit(table)(rows), expected, rtol=1e-5)
    batch = jax.jit(jax.vmap(table))(np.stack([rows] * 3))
    np.testing.assert_allclose(batch, [expected] * 3, rtol=1e-5)


def test_results_use_the_names():
    result = jaxmc.marginals(
        KEY, lawn({"Grass": "wet"}), query=["Rain", "Hose"], joint=[("Cloudy", "Hose")]
    )
    posterior = JOINT[1] / JOINT[1].sum()
    assert result["Hose"]["0"] == pytest.approx(posterior[..., 1].sum())
    assert result.joint[0][True, "1"] == pytest.approx(posterior[0, :, 0].sum())
    named = result.to_dict()["marginals"]
    assert {name: list(row) for name, row in named.items()} == {
        "Rain": ["0", "<5", ">=5"],
        "Hose": ["1", "0"],
    }
    lines = [line.split()[:-1] for line in repr(result).splitlines()[2:7]]
    assert lines == [["Rain", "0"], ["<5"], [">=5"], ["Hose", "1"], ["0"]]
    assert "&lt;5" in result._repr_html_()
    with pytest.raises(ValueError, match="did you mean 'Rain'"):
        result["Rian"]


def test_gibbs_symmetry_and_fingerprints_accept_a_network():
    network = bayesian_network(
        {"Cause": [0.3, 0.7]} | dict.fromkeys("ABC", COPY),
        dict.fromkeys("ABC", "Cause"),
        evidence={"A": "0"},
    )
    assert find_orbits(network).count == 3
    sampled = jaxmc.marginals(KEY, network, method="gibbs", sweeps=500)
    gap = np.abs(sampled.probabilities - eliminate(network).marginals)
    assert (gap <= 4 * sampled.standard_errors + 1e-6).all()
    assert fingerprint(network) == fingerprint(jax.device_put(network))
    assert fingerprint(network) != fingerprint(network.with_evidence({"A": "1"}))
