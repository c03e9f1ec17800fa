"""The bounds that certified intervals rest on, against float64 and against the worst `exp`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from jaxmc.kernels import PackedGibbs, packed_bernoulli, rounding
from jaxmc.kernels.bitslice import algebraic_normal_form
from jaxmc.kernels.heat_bath import (
    _exp2,
    _log_growth,
    bernoulli,
    categorical,
    log_cosh_difference,
)
from jaxmc.kernels.select import select_kernel

LOG_ODDS = np.concatenate([np.linspace(-4, 4, 2**21), np.linspace(-100, 100, 2**16)]).astype("f4")
EXACT = special.expit(LOG_ODDS.astype(float))


def threshold(log_odds):
    return packed_bernoulli.fixed_point(log_odds, 24) * 2.0**-24


def test_annealing_allows_for_the_error_of_a_threshold_on_this_device():
    error = np.abs(np.asarray(jax.jit(threshold)(LOG_ODDS), float) - EXACT).max()
    model = jaxmc.ising_graph([(0, 1)])
    assert 2.0**-25 < error <= select_kernel(model)._annealing_rounding(model).draw


@pytest.mark.parametrize("backend", ["cpu", "gpu", "tpu", "unheard of"])
@pytest.mark.parametrize("direction", [-1, 1])
def test_the_bound_covers_the_least_accurate_exp_that_is_documented(
    backend, direction, monkeypatch
):
    ulps = {"cpu": 6, "gpu": 7}.get(backend, 116)

    def worst_exp(x):
        exact = np.exp(np.minimum(np.asarray(x, float), 88))
        spacing = 2.0 ** (np.floor(np.log2(exact)) - 23)
        toward_exact = np.floor if direction > 0 else np.ceil
        return jnp.asarray(toward_exact(exact / spacing + direction * ulps) * spacing, "f4")

    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jnp, "exp", worst_exp)
    error = np.abs(np.asarray(threshold(jnp.asarray(LOG_ODDS)), float) - EXACT).max()
    assert (ulps - 1) * 2.0**-25 < error <= rounding.draw_error(2)


def test_a_draw_between_two_states_is_within_the_bound_of_every_device():
    # A draw is true up to some uniform, so bisection counts the uniforms that make it so.
    below = np.zeros(len(LOG_ODDS), np.int32)
    for bit in 2 ** np.arange(24, -1, -1, dtype=np.int32):
        last = below + bit - 1
        below += bit * (np.asarray(bernoulli(LOG_ODDS, last.astype("f4") / 2**24)) & (last < 2**24))
    assert np.abs(below * 2.0**-24 - EXACT).max() <= 6 * 2.0**-25 <= rounding.draw_error(2)
    assert set(below[LOG_ODDS < -20]) == {0}
    assert set(below[LOG_ODDS > 20]) == {2**24}


def test_the_polynomial_for_powers_of_two_is_good_to_two_ulps():
    exponents = np.concatenate([np.linspace(-1, 1, 2**22), np.linspace(-48, 48, 2**16)]).astype(
        "f4"
    )
    ratio = np.asarray(jax.jit(_exp2)(exponents)) / 2 ** exponents.astype(float)
    assert np.abs(ratio - 1).max() <= 2 * rounding.FLOAT32_ERROR


def test_the_series_for_a_logarithm_is_good_to_two_ulps():
    increase = np.expm1(np.linspace(-1, 1, 2**22)).astype("f4")
    ratio = np.asarray(jax.jit(_log_growth)(1.0, increase)) / np.log1p(increase.astype(float))
    assert np.abs(ratio - 1).max() <= 2 * rounding.FLOAT32_ERROR


def test_the_host_rounds_a_threshold_to_the_nearest_multiple():
    assert np.abs(threshold(LOG_ODDS.astype(float)) - EXACT).max() <= 2.0**-25 + 1e-15


def test_the_packed_kernel_takes_its_thresholds_from_the_host_when_it_can():
    model, betas = jaxmc.ising((64, 64), 0.7, 0.1), np.linspace(-1, 1, 500)
    planes, tails, _ = PackedGibbs.for_model(model).prepare(model, betas).chances
    # The transform is its own inverse, and a running xor undoes Gray's code.
    digits = algebraic_normal_form(tuple(range(5)), planes.swapaxes(0, 1) & 1).swapaxes(0, 1)
    leading = np.tensordot(0.5 ** np.arange(1, 13), np.bitwise_xor.accumulate(digits), 1)
    chances = (leading + tails * 2.0**-28).reshape(5, -1)
    exact = special.expit(2 * np.outer(0.7 * np.arange(-4, 5, 2) + 0.1, betas))
    assert np.abs(chances - exact).max() <= 2.0**-29 + 1e-15


def test_the_packed_kernels_bounds_cover_its_unsettled_ties():
    assert packed_bernoulli.draw_error(28) <= rounding.HOST_DRAW_ERROR
    model = jaxmc.ising(4)
    assert packed_bernoulli.draw_error(32) <= select_kernel(model)._annealing_rounding(model).draw


@pytest.mark.parametrize("states", [3, 8, 100])
def test_a_draw_among_many_states_is_within_its_bound(states):
    scales = np.geomspace(0.01, 30, 200)[:, None, None]
    logits = (scales * np.random.default_rng(0).normal(size=(200, 1, states))).astype("f4")
    wanted = np.arange(1, states)[None]

    @jax.jit
    def draw(logits, steps):
        return categorical(lambda state: logits[..., state], states, steps * 2.0**-24)

    # Draws rise with the uniform, so bisection counts the uniforms that give a state below each.
    below = np.zeros((200, states - 1), int)
    for bit in 2 ** np.arange(24, -1, -1):
        last = below + bit - 1
        below += bit * ((np.asarray(draw(logits, last.astype("f4"))) < wanted) & (last < 2**24))
    chances = np.diff(below, prepend=0, append=2**24) * 2.0**-24
    distance = np.abs(chances - special.softmax(logits[:, 0].astype(float), axis=1)).sum(1) / 2
    assert 2.0**-25 < distance.max() <= rounding.draw_error(states)


def test_an_incremental_log_weight_is_within_its_bound():
    random = np.random.default_rng(0)
    before, change = (
        random.normal(size=(2, 10**5)) * 10 ** random.uniform(-4, 2, (2, 10**5))
    ).astype("f4")
    old = before.astype(np.longdouble)
    exact = np.logaddexp(old + change, -old - change) - np.logaddexp(old, -old)
    error = np.abs(np.asarray(jax.jit(log_cosh_difference)(before, change)) - exact)
    assert (error / np.abs(change)).max() <= rounding.log_weight_error()


@pytest.mark.parametrize(("backend", "ulps"), [("cpu", 6.5), ("gpu", 1.5), ("tpu", 1772)])
@pytest.mark.parametrize("kernel", ["cluster", "mc-sat"])
def test_the_bound_covers_a_bond_that_is_drawn_with_expm1(kernel, backend, ulps, monkeypatch):
    model = jaxmc.ising_graph([(0, 1)])
    built = select_kernel(model, kernel)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert built._annealing_rounding(model).draw >= (ulps + 1) * 2.0**-24
