import itertools

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import eliminate, elimination_cost
from jaxmc.models import potts_graph
from tests.kernels.harness import energies, random_spins
from tests.models.unit_cells import disordered

BOXES = [
    ("square", (5,), True),
    ("square", (3,), True),
    ("square", (2, 3), True),
    ("square", (3, 2, 4), (True, False, True)),
    *itertools.product(
        ["triangular", "honeycomb"], [(2, 2), (5, 4), (1, 3)], [True, False, (True, False)]
    ),
]


def bonds_at(structure, distance):
    """How many bonds join each two sites: the periodic images of one at this distance."""
    points = structure.positions().reshape(structure.size, -1)
    box = np.array(structure.cells)[:, None] * structure.primitive_vectors()
    images = itertools.product(*(range(-2, 3) if wraps else [0] for wraps in structure.periodic))
    gaps = (points[:, None] - points[None] + (np.array(each) @ box)[None, None] for each in images)
    return sum(np.isclose(np.linalg.norm(gap, axis=-1), distance) for gap in gaps)


def coupling_matrix(model):
    matrix = np.zeros((model.size, model.size))
    np.add.at(matrix, tuple(model.structure.edge_list().T), model.edge_couplings())
    return matrix + matrix.T


@pytest.mark.parametrize(("lattice", "shape", "periodic"), BOXES)
@pytest.mark.parametrize("second", [None, -0.25])
def test_bonds_join_the_sites_at_the_right_distances(lattice, shape, periodic, second):
    model = jaxmc.ising(shape, 1.5, 0.0, periodic, lattice=lattice, next_nearest=second)
    further = 3**0.5 if lattice != "square" else 2**0.5 if len(shape) > 1 else 2
    expected = 1.5 * bonds_at(model.structure, 1)
    expected += (second or 0) * bonds_at(model.structure, further)
    np.testing.assert_array_equal(coupling_matrix(model), expected)
    assert model.structure.bond_count == len(model.structure.edge_list())


@pytest.mark.parametrize(
    ("lattice", "shape", "nearest", "second"),
    [
        ("square", (7,), 2, 2),
        ("square", (5, 6), 4, 4),
        ("square", (3, 4, 5), 6, 12),
        ("triangular", (7, 6), 6, 6),
        ("honeycomb", (5, 4), 3, 6),
    ],
)
def test_coordination_numbers(lattice, shape, nearest, second):
    matrix = coupling_matrix(jaxmc.ising(shape, 1.0, lattice=lattice, next_nearest=10.0))
    assert set((matrix == 1).sum(axis=0)) == {nearest}
    assert set((matrix == 10).sum(axis=0)) == {second}


@pytest.mark.parametrize(
    ("lattice", "argument", "start", "ends"),
    [
        ("triangular", "coupling", (2, 2), [(3, 2), (2, 3), (3, 1)]),
        ("triangular", "next_nearest", (2, 2), [(3, 3), (4, 1), (1, 4)]),
        ("square", "next_nearest", (2, 2), [(3, 3), (3, 1)]),
        ("honeycomb", "coupling", (2, 2, 1), [(3, 2, 0), (2, 3, 0), (2, 2, 0)]),
        ("honeycomb", "next_nearest", (2, 2, 0), [(3, 2, 0), (2, 3, 0), (3, 1, 0)]),
    ],
)
def test_each_entry_of_a_coupling_is_the_documented_bond(lattice, argument, start, ends):
    kinds = 6 if (lattice, argument) == ("honeycomb", "next_nearest") else len(ends)
    given = np.zeros((kinds, 5, 5))
    given[: len(ends), 2, 2] = 1 + np.arange(len(ends))
    model = jaxmc.ising((5, 5), lattice=lattice, **{"coupling": 0.0, argument: given})
    row = coupling_matrix(model)[model.index(start)]
    assert [row[model.index(end)] for end in ends] == list(range(1, len(ends) + 1))


@pytest.mark.parametrize(
    "model",
    [
        disordered("honeycomb", (3, 2), (True, False), states=3, second=True),
        jaxmc.ising((3, 5), 0.7, 0.2, (False, True), lattice="triangular", next_nearest=-0.4),
        potts_graph([(0, 1), (2, 1), (1, 0)], 4, [1.0, -2.0, 0.5], [0.1, 0.2, 0.3]),
    ],
)
def test_the_energy_is_the_sum_over_the_edges(model):
    spins = random_spins(model, 16)
    np.testing.assert_allclose(jax.jit(model.energy)(spins), energies(model, spins), atol=1e-5)


def test_grad_and_vmap_reach_both_couplings():
    def model(first, second):
        return jaxmc.ising((4, 3), first, lattice="triangular", next_nearest=second)

    spins = random_spins(model(1.0, 1.0), 1)
    slopes = jax.vmap(jax.grad(lambda *both: model(*both).energy(spins[0]), (0, 1)))
    found = jax.jit(slopes)(np.array([1.0, -2.0]), np.array([0.5, 3.0]))
    expected = [energies(model(*unit), spins).repeat(2) for unit in np.eye(2)]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("lattice", ["square", "triangular", "honeycomb"])
def test_a_huge_lattice_stores_nothing_for_each_site(lattice):
    model = jaxmc.ising((30000, 30000), lattice=lattice, next_nearest=0.5)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(model)) <= 10
    assert model.structure.bond_count % model.size in (0, model.size // 2)
    assert elimination_cost(model) is None


@pytest.mark.parametrize(("lattice", "shape", "periodic"), [*BOXES, ("square", (4, 2), True)])
@pytest.mark.parametrize("second", [None, 0.0])
def test_sublattice_signs_exist_just_where_the_lattice_is_bipartite(
    lattice, shape, periodic, second
):
    structure = jaxmc.ising(shape, 1, 0, periodic, lattice=lattice, next_nearest=second).structure
    adjacency = bonds_at(structure, 1)
    spectrum = np.linalg.eigvalsh(adjacency)
    if np.allclose(spectrum, -spectrum[::-1]):
        signs = np.broadcast_to(structure.sublattice_signs(), structure.shape).reshape(-1)
        assert (np.outer(signs, signs)[adjacency > 0] == -1).all()
    else:
        with pytest.raises(ValueError, match="not bipartite"):
            structure.sublattice_signs()


def test_the_honeycomb_and_triangular_lattices_obey_the_star_triangle_relation():
    # Summing out one site of each cell leaves a triangle of bonds among its three neighbours.
    star = 0.6
    triangle = np.log(np.cosh(3 * star) / np.cosh(star)) / 4
    per_cell = np.log(2 * np.cosh(star)) + triangle
    honeycomb = eliminate(jaxmc.ising((4, 3), lattice="honeycomb"), star).log_z
    triangular = eliminate(jaxmc.ising((4, 3), lattice="triangular"), triangle).log_z
    assert honeycomb == pytest.approx(triangular + 12 * per_cell, rel=1e-12)


def test_a_potts_graph_of_a_lattices_edges_is_that_lattice():
    lattice = disordered("triangular", (3, 2), states=4, evidence={2: 3})
    edges, fields = lattice.structure.edge_list(), lattice.field.reshape(6, 4)
    graph = potts_graph(edges, 4, lattice.edge_couplings(), fields, evidence={2: 3})
    assert eliminate(graph).log_z == pytest.approx(eliminate(lattice).log_z)
    assert potts_graph([(0, 1)], 3, fields=np.ones(5)).size == 5
    assert potts_graph([(0, 1)], 3, fields=np.ones(3)).field.shape == (3,)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 4), {"lattice": "kagome"}, "lattice must be one of square, triangular, honeycomb"),
        ((4, 4, 4), {"lattice": "triangular"}, "shape must have two sides"),
        ((40000, 40000), {"lattice": "honeycomb"}, "shape must give fewer than 2"),
        (2, {"next_nearest": 1.0}, "its own second neighbour"),
        ((4, 4), {"next_nearest": np.ones((4, 4))}, r"next_nearest must .* \(2, 4, 4\)"),
        ((4, 4), {"next_nearest": np.nan}, "next_nearest must be finite"),
        ((4, 4), {"lattice": "honeycomb", "field": np.ones((4, 4))}, r"field .* \(4, 4, 2\)"),
        ((4, 4), {"lattice": "triangular", "coupling": np.ones((2, 4, 4))}, r"\(3, 4, 4\)"),
    ],
)
def test_bad_arguments_are_named(shape, options, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.ising(shape, **options)
