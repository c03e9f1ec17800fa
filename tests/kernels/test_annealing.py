"""From pi(b), a path to b' has the mean weight Z(b') / Z(b), however coarse its steps."""

import numpy as np
import pytest

import jaxmc
from jaxmc.kernels.select import select_kernel
from tests.kernels.annealing import (
    anneal,
    assert_lowers_for_accelerators,
    assert_unbiased,
    schedule_along,
)
from tests.kernels.harness import disordered_potts, random_spins

pytestmark = pytest.mark.slow


def frustrated_graph():
    """Three colours, a repeated edge and a spin with no neighbour."""
    random, edges = np.random.default_rng(0), [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (1, 0)]
    return jaxmc.ising_graph(edges, random.normal(size=6), random.normal(size=6))


def mixed_factor_graph():
    random, sizes = np.random.default_rng(0), np.array([2, 3, 4, 2, 3])
    scopes = [[0], [1, 0], [2, 0, 1], [3, 2], [1, 3]]
    return jaxmc.factor_graph(sizes, [(s, random.normal(size=sizes[s])) for s in scopes])


CASES = {
    "packed": jaxmc.ising((4, 2), -0.7, 0.5, periodic=(True, False)),
    "lattice": disordered_potts((2, 3), 3, periodic=False, evidence={1: 2}),
    "graph": frustrated_graph(),
    "factor graph": mixed_factor_graph(),
    "clamped graph": frustrated_graph().with_evidence({2: -1}),
}


@pytest.mark.parametrize("model", CASES.values(), ids=CASES)
@pytest.mark.parametrize("betas", [(0, 0.1, 0.8), (0, -0.5, -0.6), (0.7, 0.2, 0)], ids=str)
def test_weights_are_unbiased(model, betas):
    assert_unbiased(select_kernel(model), model, betas)


@pytest.mark.parametrize("name", CASES)
def test_a_heat_bath_sums_variables_out_unless_some_are_clamped_on_a_graph(name):
    model = CASES[name]
    sweep = select_kernel(model)._annealing_sweep(model, 32)
    assert sweep.__qualname__.startswith("Kernel.") == (name == "clamped graph")


@pytest.mark.parametrize("model", CASES.values(), ids=CASES)
def test_paths_lower_for_accelerators(model):
    kernel = select_kernel(model)
    schedule = schedule_along(kernel, model, (0, 0.1, 0.2))
    assert_lowers_for_accelerators(
        lambda spins: anneal(kernel, model, schedule, spins), random_spins(model, 32)
    )
