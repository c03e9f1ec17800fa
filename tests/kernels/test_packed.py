import numpy as np
import pytest

import jaxmc
from jaxmc.kernels import PackedGibbs
from tests.kernels.harness import assert_exact, run


@pytest.mark.parametrize(
    "model",
    [
        jaxmc.ising((4, 2), 0.4, -0.3),
        jaxmc.ising((1, 6), -0.9, 0.4, periodic=False),
        jaxmc.ising((8, 4), 0.5, 0.3, periodic=(False, True)),
        jaxmc.ising((4, 2, 4), -0.3, 0.4, periodic=(False, True, False)),
        jaxmc.ising((64, 2), 0.5, -0.3),
    ],
    ids=lambda model: model.structure.describe(),
)
def test_chains_follow_the_exact_distribution(model):
    assert_exact(PackedGibbs, model)


def test_long_rows_follow_the_exact_distribution():
    # Rows this long put the words of chains first in memory, where short ones put them last.
    assert_exact(PackedGibbs, jaxmc.ising((4, 32), 0.5, 0.2, periodic=(True, False)))


def test_a_huge_field_decides_every_spin():
    spins, *_ = run(PackedGibbs, jaxmc.ising((64, 2), 1.0, -1e5), (1.0, -1.0), sweeps=1)
    assert (spins[0::2] == -1).all()
    assert (spins[1::2] == 1).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_huge_coupling_never_leaves_a_ground_state(sign):
    start = np.full((3 * 2**12, 64, 2), sign)
    spins, energy, _ = run(PackedGibbs, jaxmc.ising((64, 2), 1e5), (1.0,), start=start, sweeps=1)
    assert (spins == sign).all()
    np.testing.assert_allclose(energy, -256e5)
