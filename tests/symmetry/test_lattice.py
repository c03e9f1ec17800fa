import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.symmetry import find_orbits
from tests.symmetry.oracles import whole_group

ROWS, COLUMNS = np.indices((6, 6))
ANISOTROPIC = np.stack([np.ones((5, 5)), np.full((5, 5), 2.0)])
PINWHEEL = {(0, 1): 1, (1, 3): 1, (3, 2): 1, (2, 0): 1}


@pytest.mark.parametrize(
    ("model", "count"),
    [
        (jaxmc.ising((5, 4), -1.0, 0.3), 1),
        (jaxmc.ising(1), 1),
        (jaxmc.ising((5, 5), periodic=False), 6),
        (jaxmc.ising((5, 6), periodic=False), 9),
        (jaxmc.ising((5, 5), periodic=(True, False)), 3),
        (jaxmc.potts((4, 1, 4, 4), 3, field=[0.0, 1.0, 2.0], periodic=False), 4),
        (jaxmc.ising((5, 5), ANISOTROPIC), 1),
        (jaxmc.ising((5, 5), ANISOTROPIC, periodic=False), 9),
        (jaxmc.ising((5, 5), evidence={(1, 3): 1}), 6),
        (jaxmc.ising((3, 3, 3, 3), evidence={(0, 1, 2, 1): 1}), 5),
        (jaxmc.ising(6, evidence={0: 1, 3: 1}), 2),
        (jaxmc.ising(6, evidence={0: 1, 3: -1}), 4),
        (jaxmc.ising((6, 6), field=ROWS % 2), 2),
        (jaxmc.ising((6, 6), field=(ROWS + COLUMNS) % 2), 2),
        (jaxmc.ising((6, 6), field=(ROWS + 2 * COLUMNS) % 6), 6),
        (jaxmc.ising((4, 4), periodic=False, evidence=PINWHEEL), 4),
        (jaxmc.ising(4, field=[0.0, 1.0, -0.0, 1.0]), 2),
        (jaxmc.ising((6, 6), field=6 * ROWS + COLUMNS), 36),
        (jaxmc.ising_graph([[0, 1], [1, 2]]), 2),
        (jaxmc.factor_graph([2, 2], []), 1),
    ],
)
def test_known_orbit_counts(model, count):
    orbits = find_orbits(model)
    assert orbits.count == count
    assert orbits.index.dtype == np.int32
    np.testing.assert_array_equal(orbits.sizes, np.bincount(orbits.index))
    assert (np.diff(np.unique(orbits.index, return_index=True)[1]) > 0).all()


def test_none_uses_no_symmetry():
    assert find_orbits(jaxmc.ising((2, 2)), "none").index.tolist() == [0, 1, 2, 3]


def test_a_huge_uniform_lattice_has_a_closed_form():
    assert find_orbits(jaxmc.ising((4096, 4096))).sizes.tolist() == [2**24]
    assert find_orbits(jaxmc.ising((1024, 1024), periodic=False)).count == 512 * 513 // 2


def rigid_motions(lattice):
    """Every symmetry of the bare lattice, by brute force."""
    axes = range(len(lattice.shape))
    kinds = list(zip(lattice.shape, lattice.periodic, strict=True))
    sites = np.arange(lattice.size).reshape(lattice.shape)
    for order in itertools.permutations(axes):
        if [kinds[axis] for axis in order] == kinds:
            for steps in itertools.product((1, -1), repeat=len(kinds)):
                turned = sites.transpose(order)[tuple(slice(None, None, step) for step in steps)]
                for shift in np.ndindex(*(side if wraps else 1 for side, wraps in kinds)):
                    yield np.roll(turned, shift, tuple(axes)).ravel()


def coupling_matrix(model):
    matrix = np.zeros((model.size, model.size))
    np.add.at(matrix, tuple(model.structure.edge_list().T), model.edge_couplings())
    return matrix + matrix.T


@st.composite
def lattice_models(draw):
    """Sparse or tiled patterns of few values, so that some symmetries survive and some do not."""
    shapes = [(6,), (2, 2), (3, 3), (4, 4), (2, 4), (4, 1, 3), (2, 2, 2), (2, 3, 2), (3, 3, 2)]
    shape = draw(st.sampled_from(shapes))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    periodic = (random.random(len(shape)) < random.choice([0, 0.5, 1, 1])).tolist()

    def pattern():
        tile = [random.choice([1, 2, side]) if side % 2 == 0 else side for side in shape]
        marks = random.random(tile) < random.choice([0, 0, 0.1, 0.4])
        return np.tile(marks, np.array(shape) // tile)

    coupling = 0.5 - 0.75 * np.stack([pattern() for _ in shape])
    observed = random.choice(np.prod(shape), random.choice(3), replace=False)
    states = random.choice(2, len(observed))
    if draw(st.booleans()):
        evidence = observed, 2 * states - 1
        return jaxmc.ising(shape, coupling, 0.2 + 0.3 * pattern(), periodic, evidence=evidence)
    field = np.stack([np.full(shape, 0.1), 0.4 * pattern(), -0.3 * pattern()], axis=-1)
    return jaxmc.potts(shape, 3, coupling, field, periodic, evidence=(observed, states))


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(lattice_models())
def test_orbits_are_those_of_every_motion_that_keeps_the_model(model):
    bonds, observed = coupling_matrix(model), np.full(model.size, -1)
    observed[model.observed] = model.observed_states
    sites = np.c_[model.site_tables().reshape(model.size, -1), observed]
    group = [
        motion
        for motion in rigid_motions(model.structure)
        if (sites[motion] == sites).all() and (bonds[np.ix_(motion, motion)] == bonds).all()
    ]
    first = np.min(group, axis=0)
    expected = np.unique(first, return_inverse=True)[1]
    np.testing.assert_array_equal(find_orbits(model).index, expected)
    find_orbits(model, group[-3:])  # The verifier must accept them too.
    assert whole_group(model) == {tuple(motion.tolist()) for motion in group}


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(lattice_models())
def test_exact_marginals_are_equal_within_an_orbit(model):
    index = find_orbits(model).index
    marginals = eliminate(model).marginals.reshape(model.size, -1)
    first = np.unique(index, return_index=True)[1]
    np.testing.assert_allclose(marginals, marginals[first[index]], atol=1e-12)


@pytest.mark.parametrize(
    ("build", "count"),
    [
        (lambda x: jaxmc.ising((5, 5), x, x, periodic=False), 6),
        (lambda x: jaxmc.potts((5, 5), 3, x, x * jnp.arange(3)), 1),
        (lambda x: jaxmc.ising((6, 6), x, ROWS % 2), 2),
        (lambda x: jaxmc.ising((5, 5), ANISOTROPIC, x, periodic=False), 9),
        (lambda x: jaxmc.ising((5, 5), field=jnp.full((5, 5), x)), 25),
        (lambda x: jaxmc.ising((5, 5), jnp.full((2, 5, 5), x)), 25),
        (lambda x: jaxmc.ising(6, evidence={0: x, 3: x}), 4),
    ],
)
def test_traced_parameters_give_what_holds_for_all_their_values(build, count):
    assert jax.eval_shape(lambda x: find_orbits(build(x)), 1.0).count == count
