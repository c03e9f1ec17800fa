import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.symmetry import Orbits, find_orbits, orbit_mean
from jaxmc.symmetry.orbits import per_orbit_mean

ENDS_AND_MIDDLE = find_orbits(jaxmc.ising(3, periodic=False))


@pytest.mark.parametrize(
    ("periodic", "symmetry"), [(False, "auto"), (True, "auto"), (True, "none")]
)
def test_means_agree_with_a_loop_under_jit_and_vmap(periodic, symmetry):
    orbits = find_orbits(jaxmc.ising((5, 5), periodic=periodic), symmetry)
    values = np.random.default_rng(0).normal(size=(4, 25, 2, 3))
    means = [values[:, orbits.index == orbit].mean(axis=1) for orbit in range(orbits.count)]
    expected = np.stack(means, axis=1)
    found = jax.jit(jax.vmap(orbit_mean, (0, None)))(values, orbits)
    np.testing.assert_allclose(found, expected[:, orbits.index], atol=1e-6)
    np.testing.assert_allclose(per_orbit_mean(values[0], orbits), expected[0], atol=1e-6)


@pytest.mark.parametrize("others", [0, 3])
def test_an_orbit_of_over_2_to_the_24_keeps_its_precision(others):
    members = 2**24 + 2**21
    index = np.r_[np.zeros(members, np.int32), np.ones(others, np.int32)]
    size = np.array([members, others][: 1 + bool(others)], np.int32)
    values = jnp.full(len(index), 0.1)
    assert abs(jax.ops.segment_sum(values, index, 2)[0] / members - 0.1) > 0.005
    np.testing.assert_allclose(per_orbit_mean(values, Orbits(index, size, len(size))), 0.1, 2e-7)


def test_small_integers_do_not_overflow_and_infinities_survive():
    assert per_orbit_mean(np.int8([127, 1, 126]), ENDS_AND_MIDDLE).tolist() == [126.5, 1.0]
    assert per_orbit_mean([np.inf, 1.0, 2.0], ENDS_AND_MIDDLE).tolist() == [np.inf, 1.0]


def test_the_gradient_is_shared_within_an_orbit():
    gradient = jax.grad(lambda values: orbit_mean(values, ENDS_AND_MIDDLE)[0])(jnp.ones(3))
    assert gradient.tolist() == [0.5, 0.0, 0.5]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"values must have one row for each of 3 .* \(2, 3\)"):
        orbit_mean(np.ones((2, 3)), ENDS_AND_MIDDLE)
    with pytest.raises(TypeError, match="orbits must come from find_orbits"):
        orbit_mean(np.ones(3), [0, 1, 0])
