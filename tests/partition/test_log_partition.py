import json
import math

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.partition.interval import EnergyRange

KEY = jax.random.key(0)


def test_auto_eliminates_a_small_model():
    found = jaxmc.log_partition(jax.random.PRNGKey(0), jaxmc.ising((4, 4)), [0.0, 0.2])
    np.testing.assert_allclose(found.log_z, [16 * math.log(2), 11.7714703585], rtol=1e-11)
    assert (found.method, found.spin_updates) == ("exact", 0)
    assert found.status.tolist() == ["exact", "exact"]
    assert "11.7714703585" in repr(found)
    assert "<td>11.7714703585</td>" in found._repr_html_()


def test_impossible_evidence_has_no_number_in_json():
    model = jaxmc.factor_graph([2], [((0,), [0, -np.inf])], evidence={0: 1})
    found = jaxmc.log_partition(KEY, model)
    assert found.log_z == -math.inf
    payload = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (payload["log_z"], payload["status"]) == (None, "exact")
    assert "Z is 0" in payload["notes"][0]


@pytest.mark.parametrize("beta", [-40.0, -1.0, 0.01, 3.0, 1e5])
def test_the_tables_alone_enclose_log_z(beta):
    random = np.random.default_rng(0)
    for _ in range(20):
        tables = [(s, random.exponential(size=(3,) * len(s)) ** 3) for s in [(0,), (0, 1), (2, 1)]]
        model = jaxmc.factor_graph([3] * 3, tables[: random.integers(1, 4)])
        certain = EnergyRange.of(model.factors(), beta).certain_interval()
        assert certain.lower <= enumerate_configurations(model, beta).log_z <= certain.upper


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("epsilon", 0),
        ("epsilon", 1),
        ("delta", math.nan),
        ("delta", 1.5),
        ("beta", math.inf),
        ("beta", [[0.1]]),
        ("method", "fast"),
        ("relaxation_bound", 1.0),
        ("max_updates", 0),
        ("time_limit", -1),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        jaxmc.log_partition(KEY, jaxmc.ising((2, 2)), **{name: value})


def test_tracing_is_refused_with_the_alternative():
    with pytest.raises(TypeError, match="vector of betas"):
        jax.vmap(lambda beta: jaxmc.log_partition(KEY, jaxmc.ising(3), beta).log_z)(np.ones(2))
