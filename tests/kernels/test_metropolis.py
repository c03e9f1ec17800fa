import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.sparse.csgraph import connected_components

import jaxmc
from jaxmc.kernels.metropolis import (
    CAP,
    FactorGraphMetropolis,
    IsingGraphMetropolis,
    LatticeMetropolis,
    PackedMetropolis,
)
from jaxmc.kernels.select import select_kernel
from tests.kernels.harness import (
    BETAS,
    CHAINS,
    FALSE_ALARM_RATE,
    assert_exact,
    bimodal_ising,
    disordered_ising,
    disordered_potts,
    energies,
    joint_p_value,
    random_spins,
    run,
    states_of,
)
from tests.kernels.test_factor_graph import mixed_graph
from tests.kernels.test_ising_graph import TANGLE, disordered_graph

pytestmark = pytest.mark.slow

RING = jaxmc.ising(4, 0.6)
SWEEPS = 150
# Every site of these is updated once a sweep, the even ones first.
RINGS = {
    "packed": (PackedMetropolis, RING),
    "lattice": (LatticeMetropolis, RING),
    "Potts": (LatticeMetropolis, jaxmc.potts(2, 4, 0.6, [0.0, 0.5, -0.4, 1.0])),
    "graph": (IsingGraphMetropolis, RING),
    "factor graph": (FactorGraphMetropolis, jaxmc.potts(2, 4, 0.6, [0.0, 0.5, -0.4, 1.0])),
}
every_ring = pytest.mark.parametrize(("kernel_type", "model"), RINGS.values(), ids=RINGS)
CASES = {
    "+-J and a field": (PackedMetropolis, bimodal_ising((4, 2), magnitude=0.3)),
    "a seam and evidence": (LatticeMetropolis, disordered_ising((5,), evidence={2: -1})),
    "Potts fields": (LatticeMetropolis, disordered_potts((4,), 3, False, evidence={1: 2})),
    "many states": (LatticeMetropolis, disordered_potts((2,), 9, False)),
    "many states, uniform": (LatticeMetropolis, jaxmc.potts(2, 9, 1.0, np.linspace(-1, 1, 9))),
    "graph": (IsingGraphMetropolis, disordered_graph(TANGLE, 8, evidence={2: 1})),
    "zeros and one state": (FactorGraphMetropolis, mixed_graph(zeros=0.3, evidence={5: 1})),
    "Markov logic": (FactorGraphMetropolis, jaxmc.markov_logic("A\nB\nC\n1.5 A => B\nB v C.")),
}


def configurations(model):
    states = itertools.product(*map(range, model.cardinalities))
    return model.values_of(np.array(list(states)))


def sweep_matrix(model, beta, order, cap=CAP):
    """The exact transition matrix of one sweep over the sites in this order."""
    spins = configurations(model)
    energy, differs = energies(model, spins), spins[:, None] != spins[None]
    chance = cap * np.minimum(1, np.exp(beta * (energy[:, None] - energy[None])))
    matrix = np.eye(len(spins))
    for site in order:
        moves = chance * (differs[..., site] & (differs.sum(axis=-1) == 1)) / (model.max_states - 1)
        matrix = matrix @ (moves + np.diag(1 - moves.sum(axis=1)))
    return matrix


def sweep_p_value(matrix, before, after):
    counts = np.zeros(matrix.shape, int)
    np.add.at(counts, (before, after), 1)
    law = stats.binom(counts.sum(axis=1, keepdims=True), matrix)
    return 2 * np.minimum(law.cdf(counts), law.sf(counts - 1)).min() * matrix.size


@pytest.mark.parametrize("beta", [0.0, 0.7])
def test_the_cap_makes_a_ring_ergodic_where_plain_metropolis_is_not(beta):
    plain, capped = (sweep_matrix(RING, beta, (0, 2, 1, 3), cap) for cap in (1, CAP))
    assert connected_components(plain > 0, connection="strong")[0] > 1
    assert (capped > 0).all()
    weights = np.exp(-beta * energies(RING, configurations(RING)))
    np.testing.assert_allclose(weights @ capped, weights)


@every_ring
def test_one_sweep_follows_the_exact_transition_matrix(kernel_type, model):
    start, evens_first = random_spins(model, CHAINS), np.argsort(np.arange(model.size) % 2)
    spins, *_ = run(kernel_type, model, start=start, sweeps=1)
    ends = [
        np.ravel_multi_index(states_of(model, x).T, model.cardinalities) for x in (start, spins)
    ]
    for place, beta in enumerate(BETAS):
        # A graph's colouring may put either class first.
        found = max(
            sweep_p_value(sweep_matrix(model, beta, order), *(end[place::3] for end in ends))
            for order in (evens_first, evens_first[::-1])
        )
        assert found > FALSE_ALARM_RATE / len(BETAS), beta


@every_ring
def test_chains_forget_a_start_that_traps_plain_metropolis(kernel_type, model):
    stripes = model.values_of(np.resize([0, 0, 1, 1], model.size))
    spins, *_ = run(kernel_type, model, start=np.tile(stripes, (CHAINS, 1)), sweeps=SWEEPS)
    for place, beta in enumerate(BETAS):
        assert joint_p_value(model, beta, spins[place::3]) > FALSE_ALARM_RATE / len(BETAS), beta


@pytest.mark.parametrize(("kernel_type", "model"), CASES.values(), ids=CASES)
def test_the_fastest_kernel_is_chosen_and_follows_the_exact_distribution(kernel_type, model):
    assert type(select_kernel(model, "metropolis")) is kernel_type
    assert_exact(kernel_type, model, sweeps=SWEEPS)


def test_chains_find_a_support_that_no_single_change_reaches():
    both = np.array([[-np.inf, -np.inf], [-np.inf, 0.0]])
    model = jaxmc.factor_graph([2, 2], [((0, 1), both)])
    spins, *_ = run(FactorGraphMetropolis, model, start=np.zeros((CHAINS, 2)))
    assert spins.all()


@every_ring
def test_no_two_chains_share_random_bits(kernel_type, model):
    start = np.ones((CHAINS, model.size))
    spins, *_ = run(kernel_type, model, (0.0,), start=start, sweeps=1)
    stayed = (spins == 1).reshape(CHAINS // 32, -1).astype(int)
    together = (stayed.T @ stayed)[np.triu_indices(stayed.shape[1], 1)]
    tail = stats.binom.sf(together.max() - 1, len(stayed), (1 - CAP) ** 2)
    assert tail > FALSE_ALARM_RATE / len(together)
