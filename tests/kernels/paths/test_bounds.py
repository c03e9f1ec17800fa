"""Bounding chains enclose a chain from any start, so where they meet they hold its state."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.kernels.paths import bounding_chains
from jaxmc.kernels.paths.packed import PackedBounds
from tests.kernels.harness import FALSE_ALARM_RATE, joint_p_value, random_spins
from tests.kernels.paths.drive import (
    QUICKLY,
    assert_lowers_for_accelerators,
    keys_at,
    move,
    rows_along,
)
from tests.kernels.paths.test_weights import CASES, frustrated_graph

PAIRS, SWEEPS = 2**13, 40
every_model = pytest.mark.parametrize(
    "model", [jaxmc.ising((4, 2), -0.5, 0.5), frustrated_graph()], ids=["packed", "graph"]
)


def history(bounds, rows, state):
    """Both ends after each sweep."""
    sweep = bounds.stepper(PAIRS)

    def step(state, inputs):
        state, _ = sweep(keys_at(inputs[0], PAIRS), inputs[1], state)
        return state, bounds.ends(state)

    return jax.lax.scan(step, state, (jnp.arange(SWEEPS), rows))[1]


_history = jax.jit(history, compiler_options=QUICKLY)


@functools.partial(jax.jit, compiler_options=QUICKLY)
def starts(bounds, spins):
    """The bounds farthest apart, and both at `spins`, which makes them one ordinary chain."""
    encode = functools.partial(bounds.kernel.encode, bounds.model)
    if isinstance(bounds, PackedBounds):
        return bounds.farthest_apart(PAIRS), encode(jnp.concatenate([spins, spins]))
    return bounds.farthest_apart(PAIRS), encode(spins).repeat(2, axis=0)


@every_model
@pytest.mark.parametrize("beta", [0.5, -0.5])
def test_bounds_enclose_every_chain_and_meet_at_a_draw(model, beta):
    bounds = bounding_chains(model)
    rows = rows_along(bounds, np.full(SWEEPS + 1, beta))
    apart, together = starts(bounds, random_spins(model, PAIRS))
    ends, inner = (np.asarray(_history(bounds, rows, state)) for state in (apart, together))
    np.testing.assert_array_equal(inner[:, 0], inner[:, 1])
    inner = inner[:, 0]
    assert ((ends.min(axis=1) <= inner) & (inner <= ends.max(axis=1))).all()
    met = (ends[:, 0] == ends[:, 1]).reshape(SWEEPS, -1, model.size).all(axis=2)
    assert met[0].mean() < 0.5
    assert met[-1].all()
    assert joint_p_value(model, beta, ends[-1, 0]) > FALSE_ALARM_RATE


@every_model
def test_bounds_lower_for_accelerators(model):
    bounds = bounding_chains(model)
    assert_lowers_for_accelerators(
        lambda rows: bounds.ends(move(bounds, rows, bounds.farthest_apart(32), 32)[0]),
        jax.tree.map(jnp.asarray, rows_along(bounds, (0.2, 0.2, 0.2))),
    )


def test_only_ising_models_without_evidence_have_bounds():
    assert bounding_chains(jaxmc.potts((2, 2))) is None
    assert bounding_chains(CASES["PlainPath"]) is None
