"""Models under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc

BUILDERS = {
    "ising": lambda x, clamped: jaxmc.ising(3, x, 2 * x, evidence={0: clamped}),
    "potts": lambda x, clamped: jaxmc.potts(3, 2, x, x * np.arange(2), evidence={0: clamped}),
    "graph": lambda x, clamped: jaxmc.ising_graph([[0, 2]], [x], [x, 0, 0], evidence={0: clamped}),
    "factors": lambda x, clamped: jaxmc.factor_graph(
        [2] * 3, [((2, 0), x * np.eye(2))], evidence={0: clamped}
    ),
}
ONES = np.ones(3, np.int8)


@pytest.mark.parametrize(
    ("kind", "other_value"), [("ising", -1), ("potts", 0), ("graph", -1), ("factors", 0)]
)
def test_only_new_structure_is_traced_again(kind, other_value):
    traces = []

    @jax.jit
    def energy(model):
        traces.append(model)
        return model.energy(model.clamp(ONES))

    for weight, clamped in [(0.5, 1), (-2, other_value)]:
        model = BUILDERS[kind](weight, clamped)
        assert energy(model) == model.energy([clamped, 1, 1])
    assert len(traces) == 1
    energy(model.with_evidence({1: 1}))
    assert len(traces) == 2


@pytest.mark.parametrize(
    ("kind", "slope"), [("ising", -9), ("potts", -6), ("graph", -2), ("factors", -1)]
)
def test_a_model_can_be_built_under_vmap_and_grad(kind, slope):
    energy = jax.value_and_grad(lambda x: BUILDERS[kind](x, 1).energy(ONES))
    values, slopes = jax.jit(jax.vmap(energy))(jnp.array([0.5, -2.0]))
    assert values.tolist() == [0.5 * slope, -2.0 * slope]
    assert slopes.tolist() == [slope, slope]


def test_the_gradient_of_a_whole_model_holds_its_statistics():
    model = jaxmc.ising(3, np.ones((1, 3)), np.zeros(3), periodic=False, evidence={0: -1})
    gradient = jax.jit(jax.grad(lambda model: model.energy(model.clamp(ONES))))(model)
    assert gradient.coupling.tolist() == [[1, -1, 0]]
    assert gradient.field.tolist() == [1, -1, -1]
    assert gradient.evidence.values.tolist() == [0]


def test_a_model_does_not_share_the_callers_arrays():
    field = np.zeros(3)
    model = jaxmc.ising(3, field=field)
    field[0] = 1.0
    assert not model.field.any()


def test_a_uniform_lattice_stores_nothing_per_site():
    assert [leaf.shape for leaf in jax.tree.leaves(jaxmc.ising((4096, 4096)))] == [(), ()]
