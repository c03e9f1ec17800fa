import itertools

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.symmetry import describe_symmetry, find_generators, find_orbits
from jaxmc.symmetry.lattice import unit_cell_group
from tests.models.unit_cells import disordered

LATTICES = ["square", "triangular", "honeycomb"]


def variants(lattice, shape, periodic):
    def build(**options):
        options = {"next_nearest": 0.5, **options}
        return jaxmc.ising(shape, periodic=periodic, lattice=lattice, **options)

    plain, kinds = build(), 2 if lattice == "square" else 3
    rows = np.indices(plain.shape)[0]
    yield from (plain, build(field=rows % 2), build(field=np.indices(plain.shape)[-1] == 0))
    yield build(evidence={0: 1, plain.size - 1: 1})
    yield build(evidence={0: 1, plain.size - 1: -1})
    yield build(coupling=np.indices((kinds, *shape))[0])
    yield build(coupling=np.indices((kinds, *shape))[2] % 2)
    yield disordered(lattice, shape, periodic, second=True)


@pytest.mark.parametrize("lattice", LATTICES)
def test_every_motion_is_a_symmetry_and_they_generate_the_orbits(lattice):
    boxes = itertools.product([(4, 4), (2, 3), (1, 4)], [True, False, (True, False)])
    for model in itertools.chain.from_iterable(variants(lattice, *box) for box in boxes):
        group = unit_cell_group(model, model.structure)
        # Given generators are verified against the energy and the evidence.
        verified = find_orbits(model, [each.dense(model.size) for each in group.generators()])
        np.testing.assert_array_equal(group.orbits.index, verified.index)
        np.testing.assert_array_equal(group.orbits.sizes, verified.sizes)


@pytest.mark.parametrize("lattice", LATTICES)
def test_the_motions_need_no_igraph(lattice, without_igraph):
    def orbits(shape, **options):
        return find_orbits(jaxmc.potts(shape, lattice=lattice, next_nearest=0.3, **options)).count

    assert orbits((6, 5)) == orbits((1000, 1000)) == 1
    assert orbits((200, 100), periodic=(True, False)) == (100 if lattice == "honeycomb" else 50)


def test_the_search_adds_the_rotations_about_an_observed_site():
    pytest.importorskip("igraph")
    model = jaxmc.ising((7, 7), lattice="triangular", evidence={(2, 3): 1})
    orbits = find_orbits(model)
    assert orbits.sizes[orbits.index[model.index((2, 4))]] == 6
    assert find_orbits(model, list(find_generators(model))).count == orbits.count
    assert "automorphisms" in describe_symmetry(model)


def test_traced_couplings_keep_only_what_holds_for_every_value():
    def sizes(model):
        return find_orbits(model).sizes

    torus = jaxmc.ising((4, 4), lattice="triangular", next_nearest=0.5)
    assert jax.jit(sizes)(torus).tolist() == [16]
    # Each kind of bond has a leaf of its own, so only the inversion is certain.
    box = jaxmc.ising((4, 4), periodic=False, next_nearest=0.5)
    assert sizes(box).tolist() == [4, 8, 4]
    assert jax.jit(sizes)(box).tolist() == [2] * 8
