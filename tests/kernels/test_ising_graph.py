import itertools

import numpy as np
import pytest

import jaxmc
from jaxmc.kernels.ising_graph import IsingGraphGibbs
from tests.kernels.harness import assert_exact, disordered_ising, run

# A clique, a tail, a repeated edge, and spin 7 on its own.
TANGLE = [*itertools.combinations(range(5), 2), (5, 4), (6, 5), (5, 6)]
# Too large to pad the rim to the hub's degree.
WHEEL = [*((0, rim) for rim in range(1, 101)), *((rim, rim + 1) for rim in range(1, 100))]


def disordered_graph(edges, size, scale=0.6, **options):
    rng = np.random.default_rng(3)
    couplings, fields = rng.normal(0, scale, len(edges)), rng.normal(0, 0.5, size)
    return jaxmc.ising_graph(edges, couplings, fields, **options)


MODELS = {
    "tangle": disordered_graph(TANGLE, 8),
    "hub and evidence": disordered_graph(WHEEL, 101, scale=0.25, evidence={3: 1, 50: -1}),
    "tiles of one row": disordered_graph(list(itertools.combinations(range(5), 2)), 5),
    "two hubs in one tile": disordered_graph(
        list(itertools.product(range(2), range(2, 23))), 23, scale=0.2
    ),
    "no edges": jaxmc.ising_graph([], fields=0.4, size=3),
    "every spin observed": disordered_graph([(0, 1)], 2, evidence={0: 1, 1: -1}),
    "lattice": disordered_ising((3, 2), (True, False)),
}


@pytest.mark.parametrize("name", MODELS)
def test_chains_follow_the_exact_distribution(name):
    assert_exact(IsingGraphGibbs, MODELS[name])


def test_huge_couplings_never_raise_the_energy():
    couplings = 1e5 * np.random.default_rng(0).choice([-1, 1], len(TANGLE))
    model = jaxmc.ising_graph(TANGLE, couplings, np.zeros(8))
    energies = np.array([run(IsingGraphGibbs, model, (1.0,), sweeps=n)[1] for n in range(4)])
    assert (np.diff(energies, axis=0) <= 0).all()
    assert energies[-1].mean() < energies[0].mean()
