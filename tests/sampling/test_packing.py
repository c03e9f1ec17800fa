"""Holding configurations at a bit a spin changes nothing that a user sees."""

import numpy as np
import pytest

import jaxmc
from jaxmc.sampling import state as packing
from jaxmc.sampling import state as starts
from tests.sampling.cases import KEY

pytestmark = pytest.mark.slow

# 60 sites do not fill their last byte. Only the slabs of 8x12 hold whole bytes.
CASES = [
    ((6, 10), "hot"),
    ((6, 10), "cold"),
    ((8, 6), np.resize([1, 1, -1, 1, -1], (8, 6))),
    ((8, 12), "hot"),
]


@pytest.mark.parametrize(("shape", "start"), CASES)
def test_packing_changes_no_bit(shape, start, monkeypatch):
    def sample(**options):
        return jaxmc.sample(KEY, jaxmc.ising(shape), (0.2, 0.4), chains=3, warmup=0, **options)

    plain = sample(start=start, sweeps=20)
    monkeypatch.setattr(packing, "_FEWEST_PACKED_SPINS", 1)
    monkeypatch.setattr(starts, "_SPINS_AT_ONCE", 100)
    first = sample(start=start, sweeps=10)
    assert first.state.spins.bits.shape == (2, 3, (np.prod(shape) + 7) // 8)
    second = sample(start=first.state, sweeps=10)
    np.testing.assert_array_equal(second.spins, plain.spins, strict=True)
    np.testing.assert_array_equal(np.asarray(second.state.spins), plain.spins, strict=True)
