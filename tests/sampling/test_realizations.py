import jax
import numpy as np
import pytest

import jaxmc
from tests.sampling.cases import KEY, assert_within_errors

pytestmark = pytest.mark.slow

SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], (3, 2, 4, 4))
GLASSES = [jaxmc.ising((4, 4), signs) for signs in SIGNS]
BETAS = (0.3, 0.7)


@pytest.fixture(scope="module")
def run():
    return jaxmc.sample(KEY, GLASSES, BETAS)


def test_each_realization_follows_its_own_law(run):
    assert run.spins.shape == (3, 2, 32, 4, 4)
    for place in np.ndindex(3, 2):
        assert_within_errors(run, GLASSES[place[0]], BETAS[place[1]], place)


def test_a_realization_is_a_run_on_its_share_of_the_key(run):
    alone = jaxmc.sample(jax.random.split(KEY, 3)[2], GLASSES[2], BETAS)
    np.testing.assert_array_equal(alone.spins, run.spins[2])


def test_tempering_takes_realizations_that_jit_closes_over():
    def energy(key):
        return jaxmc.sample(key, GLASSES, BETAS, kernel=jaxmc.Tempering(4)).energy

    assert jax.eval_shape(energy, KEY).shape == (3, 2)


def test_realizations_that_suggest_different_kernels_share_one():
    models = [GLASSES[0], jaxmc.ising((4, 4), SIGNS[1] * np.linspace(0.2, 1.5, 4)[None, None])]
    found = jaxmc.sample(KEY, models, 0.5)
    for index, model in enumerate(models):
        assert_within_errors(found, model, 0.5, index)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([], "non-empty list"),
        ([GLASSES[0], jaxmc.ising((4, 6))], r"number 1 \(.*4x6.*\) differs"),
        ([GLASSES[0], GLASSES[1].with_evidence({0: 1})], "the same observed variables"),
    ],
)
def test_realizations_must_be_alike(models, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.sample(KEY, models)
