import jax
import numpy as np
import pytest

from jaxmc.support import checks


@pytest.mark.parametrize(
    ("check", "value", "error"),
    [
        (checks.integer, True, TypeError),
        (checks.integer, 2.0, TypeError),
        (checks.integer, np.array([2]), TypeError),
        (checks.integer, 0, ValueError),
        (checks.integer, 2**31, ValueError),
        (checks.number, "1", TypeError),
        (checks.number, np.ones(1), TypeError),
        (checks.fraction, 0, ValueError),
        (checks.fraction, 1, ValueError),
        (checks.fraction, np.nan, ValueError),
        (checks.positive, 0.0, ValueError),
        (checks.positive, np.nan, ValueError),
        (checks.real_array, None, TypeError),
    ],
)
def test_a_bad_value_is_refused_by_name(check, value, error):
    with pytest.raises(error, match=r"^epsilon must "):
        check("epsilon", value)


def test_numpy_scalars_become_python_numbers():
    assert repr(checks.integer("chains", np.int8(3))) == "3"
    assert repr(checks.fraction("delta", np.array(0.25))) == "0.25"


def test_a_bad_choice_lists_the_options():
    with pytest.raises(ValueError, match="method must be one of auto, exact; got 'Auto'"):
        checks.choice("method", "Auto", ("auto", "exact"))


@pytest.mark.parametrize("beta", [[], [[1.0]], [0.1, np.nan], np.inf])
def test_bad_betas_are_refused(beta):
    with pytest.raises(ValueError, match=r"^beta must"):
        checks.betas(beta)


def test_a_legacy_key_becomes_the_same_typed_key():
    assert checks.key(jax.random.PRNGKey(7)) == jax.random.key(7)


def test_a_seed_or_a_batch_is_not_a_key():
    with pytest.raises(TypeError, match="key must be a JAX random key"):
        checks.key(0)
    with pytest.raises(ValueError, match="key must be one key"):
        checks.key(jax.random.split(jax.random.key(0)))
