"""Gains keep their relative precision in float32, for tiny changes and for huge logits."""

import itertools

import jax
import numpy as np
from scipy import special

from jaxmc.kernels.heat_bath import bernoulli, log_cosh_difference, log_sum_exp_difference

BEFORE, CHANGE = np.float32(
    list(itertools.product([-1e5, -30, -0.5, 0, 0.3, 8, 1e5], [-2e5, -3, -1e-5, 0, 1e-4, 0.9, 200]))
).T


def assert_precise(found, before, change):
    before, change = before.astype(float), change.astype(float)
    before -= before.max(axis=0)
    exact = special.logsumexp(before + change, axis=0) - special.logsumexp(before, axis=0)
    assert (np.abs(found - exact) <= 2.0**-21 * np.abs(change).max(axis=0)).all()


def test_spin_gains():
    found = jax.jit(log_cosh_difference)(BEFORE, CHANGE)
    assert_precise(np.asarray(found), np.stack([BEFORE, -BEFORE]), np.stack([CHANGE, -CHANGE]))


def test_state_gains_with_a_forbidden_state():
    before = np.stack([BEFORE, -BEFORE / 2, np.full_like(BEFORE, -np.inf)])
    change = np.stack([CHANGE, -CHANGE / 4, CHANGE])
    found = jax.jit(lambda b, c: log_sum_exp_difference(b.__getitem__, c.__getitem__, 3))(
        before, change
    )
    assert_precise(np.asarray(found), before, change)


def test_gains_between_two_states_of_which_either_may_be_forbidden():
    found = jax.jit(lambda b, c: log_sum_exp_difference(b.__getitem__, c.__getitem__, 2))
    change, forbidden = np.stack([CHANGE, -CHANGE / 4]), np.full_like(BEFORE, -np.inf)
    for before in np.array([[BEFORE, -BEFORE / 2], [BEFORE, forbidden], [forbidden, BEFORE]]):
        assert_precise(np.asarray(found(before, change)), before, change)


def test_infinite_odds_decide_a_draw_and_even_odds_split_the_uniforms_in_half():
    uniforms = np.float32([[0, 2**23 - 1, 2**23, 2**24 - 1]]) / 2**24
    drawn = bernoulli(np.float32([[-np.inf], [0], [np.inf]]), uniforms)
    np.testing.assert_array_equal(drawn, [[0, 0, 0, 0], [1, 1, 0, 0], [1, 1, 1, 1]])
