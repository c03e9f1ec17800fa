import numpy as np
import pytest

import jaxmc
from tests.sampling.replay import assert_close, exact_draws, replay

MODELS = {
    "torus": jaxmc.ising((3, 4), np.random.default_rng(0).uniform(0.3, 1, (2, 3, 4))),
    "potts ring": jaxmc.potts(7, states=3, coupling=3.0),
    "honeycomb": jaxmc.ising((2, 3), lattice="honeycomb"),
    "strip": jaxmc.ising((3, 4), periodic=(False, True)),
}
# The smallest reciprocal vector. The honeycomb's is normal to its first axis, over 3 rows of 3/2.
WAVES = {"torus": [0, np.pi / 2], "potts ring": [2 * np.pi / 7], "honeycomb": [0, 2 * np.pi / 4.5]}


@pytest.mark.parametrize("name", MODELS)
def test_the_function_and_length_follow_their_definitions(name):
    model, lattice, states = MODELS[name], MODELS[name].structure, MODELS[name].max_states
    draws, exact = exact_draws(model, 0.35)
    flat = exact.configurations.reshape(-1, model.size)
    alike = np.tensordot(exact.probabilities, flat[:, :, None] == flat[:, None], 1)
    products = (states * alike - 1) / (states - 1)
    sites, function = np.arange(model.size).reshape(*lattice.cells, -1), np.zeros(lattice.cells)
    for offset in np.ndindex(lattice.cells):
        further = np.roll(sites, np.negative(offset), range(len(offset)))
        sides = zip(lattice.cells, lattice.periodic, offset, strict=True)
        inside = tuple(slice(side if wraps else side - step) for side, wraps, step in sides)
        function[offset] = products[sites[inside], further[inside]].mean()

    found = replay("correlation", model, draws)
    assert_close(found, function=function)
    assert found.converged
    if name not in WAVES:
        assert np.isnan(found.length)
        return
    phases = lattice.positions().reshape(model.size, -1) @ WAVES[name]
    factors = np.array([products.sum(), np.sum(products * np.cos(phases[:, None] - phases))])
    length = np.sqrt(factors[0] / factors[1] - 1) / (2 * np.sin(np.linalg.norm(WAVES[name]) / 2))
    assert_close(found, length=length, structure_factor=factors / model.size)


def test_order_at_a_finite_wave_number_has_no_length():
    ring = jaxmc.potts(7, states=3, coupling=3.0)
    draws, _ = exact_draws(ring, -0.35)
    assert np.isnan(replay("correlation", ring, draws).length)
