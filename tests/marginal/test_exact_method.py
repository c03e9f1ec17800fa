import json

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.marginal.exact import is_cheap
from jaxmc.support.deadline import Deadline

KEY = jax.random.key(0)
CHAIN = jaxmc.ising(3, field=0.2, periodic=False, evidence={0: 1})
MIXED = jaxmc.factor_graph([2, 3], [((0, 1), np.log([[1.0, 2.0, 3.0], [4.0, 5.0, 5.0]]))])


def test_a_small_model_is_eliminated_at_each_beta():
    result = jaxmc.marginals(KEY, CHAIN, [0.3, 0.9])
    expected = [enumerate_configurations(CHAIN, beta).marginals for beta in (0.3, 0.9)]
    np.testing.assert_allclose(result.probabilities, expected, rtol=1e-12)
    assert result.method == "exact"
    assert result.converged.tolist() == [True, True]
    assert not result.standard_errors.any()


def test_auto_counts_width_betas_variables_and_time():
    one, many = np.ones(()), np.ones(10_000)
    assert is_cheap(jaxmc.ising((8, 8)), one)
    assert not is_cheap(jaxmc.ising((8, 8)), many)
    assert not is_cheap(jaxmc.ising((64, 64)), one)
    assert not is_cheap(jaxmc.ising(10**6), one)
    assert not is_cheap(jaxmc.ising(10**5), one, deadline=Deadline(5))


def test_auto_samples_only_when_parameters_are_traced():
    assert jax.eval_shape(lambda key: jaxmc.marginals(key, CHAIN), KEY).method == "exact"
    assert jax.eval_shape(lambda beta: jaxmc.marginals(KEY, CHAIN, beta), 1.0).method == "gibbs"
    with pytest.raises(TypeError, match='method="exact" needs a concrete'):
        jax.eval_shape(lambda beta: jaxmc.marginals(KEY, CHAIN, beta, method="exact"), 1.0)


def test_a_wide_model_is_refused():
    with pytest.raises(jaxmc.IntractableError, match='method="gibbs"'):
        jaxmc.marginals(KEY, jaxmc.ising((64, 64)), method="exact")


def test_impossible_evidence_is_an_error():
    model = jaxmc.factor_graph([2, 2], [((0, 1), [[0, 0], [-np.inf, -np.inf]])], evidence={0: 1})
    with pytest.raises(ValueError, match="evidence is impossible"):
        jaxmc.marginals(KEY, model)


@pytest.mark.parametrize("method", ["exact", "gibbs"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("key", 0),
        ("model", "chain.uai"),
        ("beta", np.nan),
        ("beta", [[1.0]]),
        ("method", "magic"),
        ("symmetry", "all"),
        ("symmetry", [[2, 1, 0]]),
        ("chains", 0),
        ("sweeps", 1.5),
        ("warmup", -1),
        ("start", "warm"),
        ("start", [1, 1]),
        ("kernel", "magic"),
        ("time_limit", 0),
    ],
)
def test_bad_input_names_the_argument(method, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        jaxmc.marginals(**{"key": KEY, "model": CHAIN, "method": method, name: value})


def test_the_payload_has_only_real_states():
    payload = json.loads(json.dumps(jaxmc.marginals(KEY, MIXED).to_dict(), allow_nan=False))
    assert payload["marginals"] == {
        "0": pytest.approx({"0": 0.3, "1": 0.7}),
        "1": pytest.approx({"0": 0.25, "1": 0.35, "2": 0.4}),
    }
    assert payload["standard_errors"]["0"] == {"0": 0, "1": 0}
    assert payload["converged"] is True
    assert (payload["orbits"], payload["method"], payload["notes"]) == (2, "exact", [])


def test_the_payload_has_a_row_for_each_beta_and_names_spins_by_value():
    payload = jaxmc.marginals(KEY, CHAIN, [0.3, 0.9]).to_dict()
    assert payload["rows"][1] == jaxmc.marginals(KEY, CHAIN, 0.9).to_dict()
    assert payload["rows"][0]["marginals"]["0"] == {"-1": 0, "1": 1}
    assert payload["converged"] is True


@pytest.mark.parametrize("beta", [1.0, np.linspace(0, 1, 20)])
def test_the_table_stays_short(beta):
    result = jaxmc.marginals(KEY, jaxmc.potts(30, states=9, periodic=False), beta)
    assert len(repr(result).splitlines()) <= 15
    assert "of 30 variables, 5 of 9 states" in repr(result)
    assert result._repr_html_().count("<tr>") == 13
