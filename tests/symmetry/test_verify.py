import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.symmetry import find_orbits

SITES = np.arange(9).reshape(3, 3)
PATH, MIRROR, IDENTITY = [[0, 1], [1, 2]], [2, 1, 0], [0, 1, 2]
SKEW = np.array([[0.1, 0.2], [0.3, -np.inf]])


@pytest.mark.parametrize(
    "symmetry",
    [
        [SITES.T, SITES[::-1].ravel().tolist()],
        np.stack([SITES.T, SITES[::-1]]),
        np.rot90(SITES).reshape(1, 9).astype(np.uint8),
        jnp.rot90(SITES)[None],
    ],
)
def test_generators_come_in_many_forms_also_under_jit(symmetry):
    index = jax.jit(lambda model: find_orbits(model, symmetry).index)
    assert index(jaxmc.potts((3, 3), periodic=False)).tolist() == [0, 1, 0, 1, 2, 1, 0, 1, 0]


def test_no_generators_give_the_trivial_group():
    assert find_orbits(jaxmc.ising(3), []).count == 3


@pytest.mark.parametrize(
    "model",
    [
        jaxmc.ising_graph([[0, 1], [1, 0], [2, 1]], [0.1, 0.2, 0.3]),
        jaxmc.ising_graph([[0, 1]], 0.0, size=3),
        jaxmc.ising_graph([], size=3, evidence={0: -1, 2: -1}),
        jaxmc.ising(3, [[1.0, 1.0, 7.0]], periodic=False),
        jaxmc.factor_graph([2] * 3, [((0, 1), SKEW), ((1, 2), SKEW.T)]),
        jaxmc.factor_graph([2] * 3, [((0, 1), SKEW), ((1, 0), SKEW.T), ((2, 1), 2 * SKEW)]),
        jaxmc.factor_graph([2] * 3, [([[0], [0]], [[-np.inf, 1], [5, 1]]), ([2], [-np.inf, 2])]),
        jaxmc.factor_graph([2, 1, 2], [((0, 1), [[1.0], [2.0]]), ([2], [1.0, 2.0]), ((), 3.0)]),
    ],
)
def test_how_the_energy_is_written_does_not_matter(model):
    assert find_orbits(model, [MIRROR]).index.tolist() == [0, 1, 0]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32))
def test_a_symmetrised_factor_graph_passes_and_a_perturbed_one_does_not(seed):
    random = np.random.default_rng(seed)
    cardinalities, permutation = np.array([2, 3, 2, 3, 2, 2, 2]), np.array([2, 3, 4, 1, 0, 6, 5])
    factors = []
    for arity in (1, 2, 3, 3):
        scope = random.choice(7, arity, replace=False)
        table = random.normal(size=cardinalities[scope])
        table.flat[-1] = random.choice([0.0, -np.inf]) if arity == 3 else 0.0
        for _ in range(6):
            order, scope = random.permutation(arity), permutation[scope]
            factors.append((scope[order], table.transpose(order)))
    evidence = {5: 0, 6: 0} if seed % 2 else None
    model = jaxmc.factor_graph(cardinalities, factors, evidence=evidence)
    assert find_orbits(model, [permutation]).index.tolist() == [0, 1, 0, 1, 0, 2, 2]
    marginals = enumerate_configurations(model).marginals
    np.testing.assert_allclose(marginals[permutation], marginals, atol=1e-12)

    nudge = [0], [1e-11, 0.0]
    with pytest.raises(ValueError, match="must keep the energy"):
        find_orbits(jaxmc.factor_graph(cardinalities, [*factors, nudge]), [permutation])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jaxmc.factor_graph([2, 2, 3], []), "variable 0 with 2 states to variable 2 with 3"),
        (jaxmc.ising(3, evidence={0: -1}), r"0 \(observed as -1\) to variable 2 \(free\)"),
        (jaxmc.potts(3, evidence={0: 1, 2: 2}), r"as 1\) to variable 2 \(observed as 2\)"),
        (jaxmc.ising_graph(PATH, [1, 2]), r"\[2, 1\] to \[0, 1\]: .*coupling to stay 2.0, got 1.0"),
        (jaxmc.ising_graph([[0, 1]], size=3), "coupling to stay 0.0, got 1.0"),
        (jaxmc.ising_graph([*PATH, [0, 1]]), "coupling to stay 1.0, got 2.0"),
        (jaxmc.potts(3, 2, field=[[0, 1], [0, 0], [0, 2]]), r"\[2\] to \[0\]: .*states \[1\]"),
        (jaxmc.factor_graph([2] * 3, [(PATH, SKEW)]), r"states \[0, 1\] to stay 0.3, got 0.2"),
        (
            jaxmc.factor_graph([2] * 3, [([0], [0, -np.inf]), ([2], [0, -1e30])]),
            r"to stay -1e\+30, got -inf",
        ),
    ],
)
def test_a_false_symmetry_is_refused_with_what_it_breaks(model, message):
    with pytest.raises(ValueError, match=rf"symmetry\[1\] must keep .*{message}"):
        find_orbits(model, [IDENTITY, MIRROR])


@pytest.mark.parametrize(
    ("symmetry", "error", "message"),
    [
        ("all", ValueError, "symmetry must be one of auto, none"),
        (None, TypeError, "symmetry must be .* a list of permutations"),
        (MIRROR, ValueError, r"symmetry\[0\] must be a permutation of shape \(3,\), .* in a list"),
        ([[0, 1]], ValueError, r"symmetry\[0\] .* got shape \(2,\)"),
        ([[0, 1, 3]], ValueError, r"symmetry\[0\] must hold indices from 0 to 2, got 3"),
        ([[2.0, 1.0, 0.0]], TypeError, r"symmetry\[0\] must hold integers"),
        ([MIRROR, [1, 0, 1]], ValueError, r"symmetry\[1\] .* both 0 and 2 to variable 1"),
    ],
)
def test_malformed_generators_are_named(symmetry, error, message):
    with pytest.raises(error, match=message):
        find_orbits(jaxmc.ising(3), symmetry)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (jaxmc.ising_graph(PATH, [1.0, 1.0]), TypeError, "symmetry cannot be verified"),
        (jaxmc.factor_graph([2] * 3, [([1], [0, 1])]), TypeError, "symmetry cannot be verified"),
        (jaxmc.ising(3, evidence={0: 1, 2: 1}), TypeError, r"symmetry\[0\] cannot be verified"),
        (jaxmc.ising(3, evidence={0: 1}), ValueError, r"\(observed\) to variable 2 \(free\)"),
        (jaxmc.ising_graph([[0, 1]], 0.0, size=3), ValueError, "must keep the energy"),
    ],
)
def test_under_jit_a_generator_must_hold_for_all_parameters(model, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda traced: find_orbits(traced, [MIRROR]), model)
