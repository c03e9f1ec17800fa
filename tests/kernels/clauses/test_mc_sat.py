import itertools

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.kernels.clauses import ClauseGibbs
from jaxmc.kernels.mc_sat import MCSat, slice_move
from tests.kernels.clauses.networks import DICE, MIXED
from tests.kernels.harness import (
    BETAS,
    CHAINS,
    FALSE_ALARM_RATE,
    assert_exact,
    joint_p_value,
    moments_p_value,
    run,
)

pytestmark = pytest.mark.slow

P_VALUES = joint_p_value, moments_p_value


class SliceAlone(ClauseGibbs):
    """Without the heat bath, which would hide a bias."""

    def _step(self, layout, beta, keys, state):
        return slice_move(layout, beta, keys, state)


def exact_draws(model):
    """One for each chain, at that chain's beta."""
    rng, free = np.random.default_rng(0), np.setdiff1d(np.arange(model.size), model.observed)
    spins = np.zeros((CHAINS, model.size), model.dtype)
    spins[:, model.observed] = model.observed_states
    for place, beta in enumerate(BETAS):
        chances = enumerate_configurations(model, beta).probabilities
        drawn = rng.choice(len(chances), CHAINS // len(BETAS), p=chances)
        spins[place :: len(BETAS), free] = np.transpose(
            np.unravel_index(drawn, model.cardinalities[free])
        )
    return spins


@pytest.mark.parametrize("model", [DICE, MIXED], ids=["dice", "mixed"])
def test_the_slice_move_keeps_the_exact_distribution(model):
    start = exact_draws(model)
    spins, *_ = run(SliceAlone, model, start=start, sweeps=60)
    assert (spins != start).any(axis=1).mean() > 0.7
    for (place, beta), p_value in itertools.product(enumerate(BETAS), P_VALUES):
        assert p_value(model, beta, spins[place :: len(BETAS)]) > FALSE_ALARM_RATE / 6


def test_chains_find_the_support_and_mix_where_no_single_change_is_allowed():
    assert_exact(MCSat, DICE, chains=3 * 2**8, sweeps=300)


def test_the_search_solves_most_starts_in_one_step_that_a_sweep_leaves_unsolved():
    rng, planted = np.random.default_rng(0), np.arange(60) % 2
    scopes = np.array([rng.choice(60, 3, replace=False) for _ in range(150)])
    signs = rng.integers(2, size=scopes.shape)
    signs[:, 0] = planted[scopes[:, 0]]
    clauses = (
        " v ".join(f"{'' if sign else '!'}X({atom})" for atom, sign in zip(*row, strict=True))
        for row in zip(scopes, signs, strict=True)
    )
    model = jaxmc.markov_logic("X(n)\n" + ".\n".join(clauses) + ".")
    solved = [
        np.isfinite(run(kernel, model, chains=256, sweeps=1)[1]).mean()
        for kernel in (ClauseGibbs, MCSat)
    ]
    assert solved[0] < 0.5 < solved[1]


def test_dice_written_as_hard_formulas_are_fair(answers, shared_data):
    model = jaxmc.load(shared_data / answers["lomrf_multinomial"]["model"])
    found = jaxmc.marginals(jax.random.key(0), model, method="mc-sat", symmetry="none")
    assert found.converged
    errors = np.asarray(found.standard_errors[:, 1])
    assert errors.max() < 0.02
    assert (abs(found.probabilities[:, 1] - 1 / 6) < 4.5 * errors).all()
