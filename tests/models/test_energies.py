"""Energies against sums written out bond by bond."""

import jax
import numpy as np
import pytest

import jaxmc

LATTICES = [
    ((5,), (True,)),
    ((3, 4), (True, True)),
    ((3, 4), (False, False)),
    ((2, 3, 1), (True, False, True)),
    ((1, 1), (True, True)),
]


def bonds(shape, periodic):
    for site in np.ndindex(shape):
        for axis, side in enumerate(shape):
            if side > 1 and (periodic[axis] or site[axis] + 1 < side):
                yield axis, site, (*site[:axis], (site[axis] + 1) % side, *site[axis + 1 :])


def assert_energies(model, spins, expected):
    """Both `energy` and the factor tables must give `expected`."""
    np.testing.assert_allclose(jax.jit(model.energy)(spins), expected, atol=2e-5)
    states = model.states_of(spins).reshape(len(spins), -1)
    factors = [pair for block in model.factor_blocks() for pair in zip(*block, strict=True)]
    totals = [sum(table[tuple(one[scope])] for scope, table in factors) for one in states]
    np.testing.assert_allclose(np.negative(totals), expected, atol=1e-12)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("shape", "periodic"), LATTICES)
@pytest.mark.parametrize("uniform", [True, False])
def test_ising_lattice(random, shape, periodic, uniform):
    bond_shape = (len(shape), *shape)
    given = (-0.7, 0.3) if uniform else (random.normal(size=bond_shape), random.normal(size=shape))
    model = jaxmc.ising(shape, *given, periodic)
    coupling, field = np.broadcast_to(given[0], bond_shape), given[1]
    spins = random.choice([-1, 1], (6, *shape))
    expected = [
        -sum(coupling[axis][a] * s[a] * s[b] for axis, a, b in bonds(shape, periodic))
        - (field * s).sum()
        for s in spins
    ]
    assert_energies(model, spins, expected)
    assert model.structure.bond_count == len(list(bonds(shape, periodic)))


@pytest.mark.parametrize(("shape", "periodic"), LATTICES)
def test_potts_lattice(random, shape, periodic):
    coupling, field = random.normal(size=(len(shape), *shape)), random.normal(size=(*shape, 3))
    spins = random.choice(3, (6, *shape))
    expected = [
        -sum(coupling[axis][a] for axis, a, b in bonds(shape, periodic) if x[a] == x[b])
        - sum(field[site][x[site]] for site in np.ndindex(shape))
        for x in spins
    ]
    assert_energies(jaxmc.potts(shape, 3, coupling, field, periodic), spins, expected)


@pytest.mark.parametrize(
    ("field", "energy"), [(0.5, -1.0), ([1, 2, 4], -8.0), ([[1, 2], [4, 8]], -9.0)]
)
def test_each_shape_of_potts_field_has_its_meaning(field, energy):
    assert_energies(jaxmc.potts((2, 2), 3, 0.0, field), np.array([[[0, 1], [2, 0]]]), [energy])


def test_ising_graph_with_a_repeated_edge_and_a_lone_spin(random):
    model = jaxmc.ising_graph([[0, 1], [2, 1], [1, 0]], [0.5, -2.0, 0.25], [0.1, 0.0, 0.0, -0.3])
    spins = random.choice([-1, 1], (12, 4))
    a, b, c, d = spins.T
    assert_energies(model, spins, -0.75 * a * b + 2 * b * c - 0.1 * a + 0.3 * d)


def test_factor_graph_with_unsorted_scopes_a_zero_and_a_constant(random):
    triple, shared = random.normal(size=(2, 2, 3)), random.normal(size=(2, 3))
    triple[1, 0, 2] = -np.inf
    factors = [((2, 0, 1), triple), ([[0, 1], [2, 1]], shared), ((), 1.5)]
    spins = np.array(list(np.ndindex(2, 3, 2)))
    a, b, c = spins.T
    expected = -triple[c, a, b] - shared[a, b] - shared[c, b] - 1.5
    assert_energies(jaxmc.factor_graph([2, 3, 2], factors), spins, expected)


@pytest.mark.parametrize("states", [128, 129, 300])
def test_the_highest_of_many_states_fits_the_model_dtype(states):
    model = jaxmc.potts(2, states, 0.5, np.arange(states), periodic=False)
    assert_energies(model, np.full((1, 2), states - 1, model.dtype), [-0.5 - 2 * (states - 1)])


def test_magnetization_keeps_batch_axes():
    assert jaxmc.ising(4).magnetization([[[-1, -1, -1, 1]], [[1] * 4]]).tolist() == [[-0.5], [1]]
    assert jaxmc.potts(4, 3).magnetization([2, 2, 0, 1]) == 0.25
