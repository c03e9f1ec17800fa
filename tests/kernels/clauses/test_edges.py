import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.kernels.bitslice import WORD_LANES
from jaxmc.kernels.clauses import ClauseGibbs
from jaxmc.kernels.mc_sat import MCSat
from tests.kernels.harness import energies, random_spins, run

TIED = jaxmc.markov_logic("A\nB\nC\nA <=> B.\n0.5 A v C")


def measured_energy(model, spins):
    kernel = ClauseGibbs.for_model(model)
    parameters = kernel.prepare(model, jnp.ones(len(spins)))
    return kernel.measure(model, parameters, kernel.encode(model, spins))[0]


@pytest.mark.parametrize(
    "model_at",
    [
        lambda value: TIED.with_weights(value[None]),
        lambda value: jaxmc.potts(2, 3, 1.0, jnp.zeros(3).at[0].set(value), periodic=False),
    ],
    ids=["a formula's weight", "a Potts field"],
)
def test_a_traced_parameter_that_is_not_finite_gives_no_finite_energy(model_at):
    spins = random_spins(model_at(np.array(0.5)), WORD_LANES)
    energy_at = jax.jit(lambda value: measured_energy(model_at(value), spins))
    np.testing.assert_allclose(energy_at(0.5), energies(model_at(np.array(0.5)), spins), atol=1e-5)
    for value in (np.nan, np.inf, -np.inf):
        assert not np.isfinite(energy_at(value)).any(), value


def test_constants_single_states_and_evidence_enter_the_energy():
    pair = np.array([[0.3, -np.inf], [-1.0, 2.0]])
    factors = [((), np.array(1.5)), ((0, 1), np.array([[0.2, -0.4]])), ((1, 2), pair)]
    model = jaxmc.factor_graph([1, 2, 2, 3], factors, evidence={2: 1})
    spins = np.resize(list(itertools.product([0], [0, 1], [1], range(3))), (WORD_LANES, 4))
    found = jax.jit(measured_energy)(model, spins)
    np.testing.assert_allclose(found, energies(model, spins), atol=1e-6)


def test_mc_sat_leaves_a_fully_observed_model_alone():
    model = TIED.with_evidence({"A": True, "B": True, "C": False})
    spins, energy, _ = run(MCSat, model, chains=WORD_LANES, sweeps=2)
    assert (spins == [1, 1, 0]).all()
    np.testing.assert_allclose(energy, -0.5)
