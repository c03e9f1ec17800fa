"""The staggered magnetisation and the overlap, against enumeration."""

import numpy as np
import pytest

import jaxmc
from jaxmc.sampling.diagnostics import Problem
from jaxmc.sampling.observables import as_observers
from tests.sampling.replay import assert_close, exact_draws, replay

TREE = jaxmc.ising_graph([[3, 0], [0, 1], [4, 1], [1, 2], [0, 5], [6, 5]], -1.0, 0.2)
POTTS = jaxmc.potts((2, 3), states=3, coupling=-2.0, periodic=False)
# The corners of a triangle, as the states of a 3-state Potts model.
CORNERS = np.exp(2j * np.pi * np.arange(3) / 3)


def as_vectors(model, configurations):
    flat = configurations.reshape(-1, model.size)
    return CORNERS[flat] if model is POTTS else flat


@pytest.mark.parametrize(
    ("model", "signs"), [(TREE, [1, -1, 1, -1, 1, -1, 1]), (POTTS, [1, -1, 1, -1, 1, -1])]
)
def test_staggered_magnetization(model, signs):
    draws, exact = exact_draws(model, 0.7)
    mean, size = exact.probabilities.dot, np.abs(as_vectors(model, exact.configurations) @ signs)
    size = size / model.size
    assert_close(
        replay("staggered_magnetization", model, draws, 0.7),
        abs_magnetization=mean(size),
        susceptibility=0.7 * model.size * (mean(size**2) - mean(size) ** 2),
        binder=1 - mean(size**4) / (3 * mean(size**2) ** 2),
    )


@pytest.mark.parametrize("model", [TREE, POTTS])
def test_overlap(model):
    draws, exact = exact_draws(model, 0.7)
    vectors = as_vectors(model, exact.configurations)
    overlap = (vectors @ vectors.conj().T).real.ravel() / model.size
    mean = np.outer(exact.probabilities, exact.probabilities).ravel().dot
    found = replay("overlap", model, draws)
    assert_close(
        found,
        abs_overlap=mean(np.abs(overlap)),
        mean_square=mean(overlap**2),
        mean_fourth=mean(overlap**4),
        susceptibility=model.size * (model.max_states - 1) * mean(overlap**2),
        binder=(3 - mean(overlap**4) / mean(overlap**2) ** 2) / 2,
    )
    chances = np.array([mean(np.abs(overlap - centre) < 1e-4) for centre in found.bin_centers])
    samples = draws.shape[0] // 2 * draws.shape[1]
    assert chances.sum() == pytest.approx(1)
    assert np.all(np.abs(found.histogram - chances) < 4.5 * np.sqrt(chances / samples))
    # Independent draws, and each pair counts once.
    assert 0.6 * samples < found.effective_sample_size <= samples


def test_pairs_frozen_in_valleys_of_their_own_are_not_converged():
    valleys = exact_draws(TREE, 0.7)[0][:, :1].repeat(500, axis=1)
    found = replay("overlap", TREE, valleys)
    assert found.problems & Problem.CHAINS_DISAGREE
    assert found.autocorrelation_time == np.inf


def test_wide_bins_are_symmetric_and_hold_both_extremes():
    draws = np.ones((4, 4, 300), np.int8) * np.array([1, 1, 1, -1], np.int8)[:, None, None]
    found = replay("overlap", jaxmc.ising(300), draws)
    np.testing.assert_allclose(found.bin_centers, -found.bin_centers[::-1], atol=1e-6)
    assert found.histogram[0] == found.histogram[-1] == 0.5


@pytest.mark.parametrize(
    ("message", "name", "model"),
    [
        ("one of staggered_magnetization, ", "overlaps", TREE),
        ('"correlation" needs a lattice', "correlation", TREE),
        ('"overlap" needs an Ising or Potts', "overlap", jaxmc.factor_graph([2], [])),
        ("side 3 is odd", "staggered_magnetization", jaxmc.ising((3, 4))),
        ("odd cycle", "staggered_magnetization", jaxmc.ising_graph([[0, 1], [1, 2], [2, 0]])),
    ],
)
def test_an_observer_that_does_not_apply_is_refused_by_name(message, name, model):
    with pytest.raises(ValueError, match=message):
        as_observers([name], model)
