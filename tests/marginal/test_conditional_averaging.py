import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.exact import eliminate
from tests.marginal.cases import RARELY, assert_calibrated, assert_within_errors, with_zeros

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
GRID, BETA, RUNS = jaxmc.ising((3, 3), field=0.2, periodic=False), 0.2, 100


def test_errors_are_calibrated_and_smaller_than_with_orbits_alone():
    def both(key):
        draws = jaxmc.sample(key, GRID, BETA, chains=16, sweeps=1000, warmup=50, thin=1).draws
        return [
            jaxmc.marginals_from_draws(GRID, draws, beta=BETA, conditional=c) for c in (False, True)
        ]

    counted, averaged = results = jax.jit(jax.vmap(both))(jax.random.split(KEY, RUNS))
    before, after = (np.asarray(r.probabilities) - eliminate(GRID, BETA).marginals for r in results)
    assert_calibrated((after / np.asarray(averaged.standard_errors))[..., 1].reshape(RUNS, -1))
    gain = (before**2 - after**2).reshape(RUNS, -1).mean(axis=1)
    assert gain.mean() > stats.norm.isf(RARELY) * stats.sem(gain)
    assert np.sum(~averaged.converged) <= 1
    assert np.all(averaged.standard_errors < counted.standard_errors)


def test_zeros_and_evidence_at_several_betas():
    model, betas = with_zeros(), [0.0, 0.9]
    result = jaxmc.marginals(KEY, model, betas, method="gibbs", conditional=True, sweeps=500)
    assert result.converged.all()
    assert_within_errors(result, np.stack([eliminate(model, beta).marginals for beta in betas]))


def test_vmap_over_the_tables():
    def build(strength):
        return jaxmc.factor_graph([2, 3], [((0, 1), strength * np.arange(6.0).reshape(2, 3))])

    def one(strength):
        return jaxmc.marginals(KEY, build(strength), conditional=True, sweeps=200)

    strengths = np.array([-0.4, 0.3])
    result = jax.jit(jax.vmap(one))(strengths)
    assert result.converged.all()
    assert_within_errors(result, np.stack([eliminate(build(s)).marginals for s in strengths]))


def test_a_state_never_seen_is_estimated_and_its_error_allows_for_unseen_neighbours():
    # Variable 1 copies variable 0, which is too rare to be seen, and is otherwise far rarer still.
    model = jaxmc.factor_graph([2] * 3, [((0,), [0, -14.0]), ((0, 1), [[0, -25.0], [0, 0]])])
    draws = np.zeros((8, 500, 3), int)
    draws[..., 2] = np.random.default_rng(0).integers(2, size=(8, 500))
    with pytest.warns(jaxmc.JaxmcWarning, match="never changed"):
        result = jaxmc.marginals_from_draws(model, draws, conditional=True)
    assert result[0][1] == pytest.approx(special.expit(-14), rel=1e-4)
    assert (
        result[1][1]
        < 1e-10
        < 1e-7
        < eliminate(model).marginals[1, 1]
        < result.standard_errors[1, 1]
    )
