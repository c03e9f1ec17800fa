import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.marginal.frequencies import conditionals_of
from jaxmc.marginal.request import possible_states
from jaxmc.models.logic import conditionals as clauses
from tests.marginal.cases import DICE, network, with_zeros
from tests.models.logic.programs import ASTHMA, TRANSITIVE
from tests.models.unit_cells import disordered

RANDOM = np.random.default_rng(1)
MODELS = {
    "lattice": lambda: jaxmc.ising(
        (2, 3, 1), RANDOM.normal(size=(3, 2, 3, 1)), RANDOM.normal(size=(2, 3, 1)), evidence={1: -1}
    ),
    "potts": lambda: jaxmc.potts((2, 3), 3, -0.7, [0.2, 0.0, 0.5], periodic=(False, True)),
    "unit cell": lambda: disordered("honeycomb", (2, 2), (True, False), second=True),
    "graph": lambda: jaxmc.ising_graph([[0, 1], [1, 2], [1, 0]], [0.5, -1.0, 0.3], 0.2, size=4),
    "zeros": with_zeros,
    "no factors": lambda: jaxmc.factor_graph([2, 1, 3], []),
    "transitive": lambda: network(TRANSITIVE, 2).with_evidence({"Smokes(P0)": True}),
    "only hard": lambda: network(ASTHMA, 2),
    "dice": lambda: network(DICE, 2),
}


def by_enumeration(model, beta):
    """Every allowed configuration's states, and the conditionals of its variables."""
    listing = enumerate_configurations(model, beta)
    allowed = listing.energies < np.inf
    states = model.states_of(listing.configurations.reshape(-1, model.size))[allowed].astype(int)
    log_weight = dict(zip(map(tuple, states), -beta * listing.energies[allowed], strict=True))
    logits = np.empty((*states.shape, model.max_states))
    for row, variable, state in np.ndindex(logits.shape):
        moved = (*states[row, :variable], state, *states[row, variable + 1 :])
        logits[row, variable, state] = log_weight.get(moved, -np.inf)
    return states, special.softmax(logits, axis=-1)


@jax.jit
def computed(conditionals, states, beta, possible):
    return jax.vmap(conditionals.probabilities, (0, None, None))(states, beta, possible)


@pytest.mark.parametrize("name", MODELS)
def test_conditionals_are_those_of_the_enumerated_law(name, monkeypatch):
    monkeypatch.setattr(clauses, "_TILE_ENTRIES", 30)
    model = MODELS[name]()
    for beta in (0.8, 0.0, -0.5):
        states, expected = by_enumeration(model, beta)
        found = computed(conditionals_of(model), states, beta, possible_states(model))
        np.testing.assert_allclose(found, expected, atol=1e-6)
        assert np.array_equal(found == 0, expected == 0)


def test_a_variable_with_no_allowed_state_keeps_its_own():
    model = jaxmc.factor_graph([2, 2], [((0, 1), [[-np.inf, -np.inf], [-np.inf, 0.0]])])
    found = conditionals_of(model).probabilities(jnp.array([0, 0]), 1.0, np.ones((2, 2), bool))
    assert found.tolist() == [[1, 0], [1, 0]]


def test_a_clause_too_wide_for_a_table():
    model = network("Votes(person)\n2.0 EXIST x Votes(x)", 200)
    one_vote = np.eye(200, dtype=int)[7:8]
    found = computed(conditionals_of(model), one_vote, 1.0, possible_states(model))[0, :, 1]
    np.testing.assert_allclose(found, np.where(one_vote[0], special.expit(2), 0.5), atol=1e-6)
