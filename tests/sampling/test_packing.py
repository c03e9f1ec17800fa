"""Holding configurations at a bit a spin changes nothing that a user sees."""

import numpy as np
import pytest

import jaxmc
from jaxmc.sampling import packing, starts
from tests.sampling.cases import KEY

# 60 sites do not fill their last byte.
MODEL = jaxmc.ising((6, 10))


def sample(**options):
    return jaxmc.sample(KEY, MODEL, (0.2, 0.4), **{"chains": 3, "sweeps": 10} | options)


@pytest.mark.parametrize("start", ["hot", "cold", np.resize([1, 1, -1], (6, 10))], ids=["hot", "cold", "given"])
def test_packing_changes_no_bit(start, monkeypatch):
    plain = sample(start=start, warmup=0, sweeps=20)
    monkeypatch.setattr(packing, "_FEWEST_PACKED_SPINS", 1)
    monkeypatch.setattr(starts, "_SPINS_AT_ONCE", 100)
    first = sample(start=start, warmup=0)
    assert first.state.spins.bits.shape == (2, 3, 8)
    second = sample(start=first.state)
    np.testing.assert_array_equal(second.spins, plain.spins, strict=True)
    np.testing.assert_array_equal(np.asarray(second.state.spins), plain.spins, strict=True)
