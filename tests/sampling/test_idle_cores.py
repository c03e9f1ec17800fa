import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.sampling import sampler
from tests.sampling.cases import one_sweep

LARGE = jaxmc.ising((128, 128))


@pytest.mark.parametrize(
    ("model", "chains", "staged", "expected"),
    [
        (LARGE, 1, False, True),
        (LARGE, 32, False, False),
        (LARGE, 32, True, True),
        (jaxmc.ising((64, 64)), 1, False, False),
    ],
)
def test_a_large_lattice_is_shared_when_threads_cannot_be(
    model, chains, staged, expected, monkeypatch
):
    monkeypatch.setattr(sampler, "usable_cores", lambda: 2)
    config = one_sweep(model, chains)
    process, _ = sampler._spread(config, None, staged)
    assert process.sampler.kernel.has_idle_cores == expected


def test_sharing_it_changes_no_bit(monkeypatch):
    def spins(cores):
        monkeypatch.setattr(sampler, "usable_cores", lambda: cores)
        return jaxmc.sample(jax.random.key(0), LARGE, 0.4, chains=1, sweeps=10, warmup=0).spins

    np.testing.assert_array_equal(spins(1), spins(2))
