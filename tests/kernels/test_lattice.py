import numpy as np
import pytest

import jaxmc
from jaxmc.kernels import site_states
from jaxmc.kernels.lattice import LatticeGibbs
from tests.kernels.harness import (
    assert_exact,
    assert_measured,
    disordered_ising,
    disordered_potts,
    run,
)

pytestmark = pytest.mark.slow

MODELS = {
    "one site": disordered_ising((1,)),
    "two odd periodic axes": disordered_ising((3, 3)),
    "three odd periodic axes": disordered_ising((3, 3, 3)),
    "slabs, an odd periodic axis and evidence": disordered_ising(
        (8, 3), (False, True), evidence={0: 1, 10: -1, 23: -1}
    ),
    "Potts on sides of 2": disordered_potts((2, 1, 3), 3, (True, True, False)),
    "many states, uniform": jaxmc.potts((3,), 9, 1.5, np.linspace(-1, 1, 9)),
    "more states than a byte holds": disordered_potts((2,), 260, False, evidence={1: 258}),
}


@pytest.mark.parametrize("name", MODELS)
def test_chains_follow_the_exact_distribution(name):
    assert_exact(LatticeGibbs, MODELS[name], chains=3 * 2**11 if "byte" in name else 3 * 2**12)


def test_long_rows_follow_the_exact_distribution():
    # Rows this long put the words of chains first in memory, where short ones put them last.
    assert_exact(LatticeGibbs, disordered_ising((4, 33)), chains=3 * 2**10)


def test_counts_too_large_for_float32_are_made_in_integers(monkeypatch):
    monkeypatch.setattr(site_states, "_LARGEST_FLOAT32_COUNT", 0)
    model = disordered_potts((8, 5), 3)
    assert_measured(model, *run(LatticeGibbs, model, chains=4, sweeps=0))


def test_huge_fields_decide_every_site():
    wanted = np.array([[[2, 0, 1]], [[1, 1, 2]]])
    coupling = np.ones((3, 2, 1, 3))
    model = jaxmc.potts((2, 1, 3), 3, coupling, 1e5 * np.eye(3)[wanted], (True, True, False))
    spins, *_ = run(LatticeGibbs, model, (1.0,), sweeps=1)
    assert (spins == wanted).all()


def test_huge_couplings_never_raise_the_energy():
    coupling = 1e5 * np.random.default_rng(0).choice([-1, 1], (2, 3, 3))
    model = jaxmc.ising((3, 3), coupling, np.zeros((3, 3)))
    energies = np.array([run(LatticeGibbs, model, (1.0,), sweeps=n)[1] for n in range(4)])
    assert (np.diff(energies, axis=0) <= 0).all()
    assert energies[-1].mean() < energies[0].mean()
