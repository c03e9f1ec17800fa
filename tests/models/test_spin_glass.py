import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc.models.ising import DISTRIBUTIONS, spin_glass
from tests.kernels.harness import FALSE_ALARM_RATE

KEY, SHAPE = jax.random.key(0), (64, 64)


@pytest.mark.parametrize(("given", "share"), [(None, 0.5), (0.11, 0.11), (0, 0), (1, 1)])
def test_bimodal_couplings_have_one_magnitude_and_the_share_asked_for(given, share):
    couplings = spin_glass(KEY, SHAPE, coupling=0.3, antiferromagnetic=given).coupling
    assert (np.abs(couplings) == 0.3).all()
    negative = int((couplings < 0).sum())
    assert stats.binomtest(negative, couplings.size, share).pvalue > FALSE_ALARM_RATE


def test_gaussian_couplings_have_the_mean_and_deviation_asked_for():
    couplings = spin_glass(KEY, SHAPE, "gaussian", coupling=2.0, mean=0.5).coupling
    assert stats.kstest(couplings.ravel(), stats.norm(0.5, 2.0).cdf).pvalue > FALSE_ALARM_RATE


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_key_names_one_realization_under_vmap_and_x64(distribution):
    def build(key, scale=2.0):
        return spin_glass(key, (4, 2), distribution, coupling=scale, field=0.1, periodic=False)

    keys = jax.random.split(KEY)
    stack, second = jax.jit(jax.vmap(build))(keys, np.full(2, 2.0)), build(keys[1])
    assert jax.tree.structure(stack) == jax.tree.structure(second)
    assert (second.structure.periodic, second.field) == ((False, False), 0.1)
    np.testing.assert_allclose(stack.coupling[1], second.coupling, rtol=1e-6)
    assert (stack.coupling[0] != stack.coupling[1]).any()
    with jax.enable_x64():
        np.testing.assert_array_equal(build(keys[1]).coupling, second.coupling)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_realizations_are_those_of_the_split_keys(distribution):
    models = spin_glass(KEY, (4, 2), distribution, realizations=3)
    expected = [spin_glass(key, (4, 2), distribution).coupling for key in jax.random.split(KEY, 3)]
    np.testing.assert_array_equal([model.coupling for model in models], expected)
    assert len(np.unique(expected, axis=0)) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distribution": "uniform"}, "distribution must be one of bimodal, gaussian"),
        ({"coupling": -1.0}, r"coupling must lie in \[0, inf\]"),
        ({"coupling": np.ones((2, 4, 4))}, r"coupling must have shape \(\)"),
        ({"antiferromagnetic": 1.5}, r"antiferromagnetic must lie in \[0, 1\]"),
        ({"realizations": 0}, "realizations must be at least 1"),
        ({"mean": 0.1}, "mean is for"),
        ({"distribution": "gaussian", "antiferromagnetic": 0.1}, "antiferromagnetic is for"),
        ({"distribution": "gaussian", "mean": np.nan}, "mean must be finite"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        spin_glass(KEY, (4, 4), **options)


@pytest.mark.parametrize("distribution", ["bimodal", "gaussian"])
def test_it_takes_evidence(distribution):
    glass = spin_glass(jax.random.key(0), (4, 4), distribution, evidence={(1, 1): -1})
    assert (glass.observed.tolist(), glass.observed_states.tolist()) == ([5], [0])
