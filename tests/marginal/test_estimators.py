import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.exact import eliminate

KEY = jax.random.key(0)
RUNS, BETA = 200, 0.35
# Corners, edges and the centre are three orbits. Sweeps and neighbours are both well correlated.
GRID = jaxmc.ising((3, 3), field=0.2, periodic=False)
RARELY = 1e-4


def assert_within_errors(result, exact):
    errors = np.asarray(result.standard_errors)
    limit = stats.norm.isf(RARELY / 2 / np.count_nonzero(errors))
    assert np.all(np.abs(result.probabilities - exact) <= limit * errors + 1e-7)


@functools.cache
def repeated(symmetry):
    def one(key):
        return jaxmc.marginals(
            key, GRID, BETA, method="gibbs", symmetry=symmetry, chains=16, sweeps=500, warmup=50
        )

    result = jax.jit(jax.vmap(one))(jax.random.split(KEY, RUNS))
    return result, np.asarray(result.probabilities) - eliminate(GRID, BETA).marginals


@pytest.mark.slow
@pytest.mark.parametrize(("symmetry", "orbits"), [("none", 9), ("auto", 3)])
def test_errors_are_calibrated_and_alarms_are_rare(symmetry, orbits):
    result, deviations = repeated(symmetry)
    scores = (deviations / np.asarray(result.standard_errors))[..., 1].reshape(RUNS, -1)
    tail = RARELY / 2 / GRID.size
    assert result.orbits == orbits
    assert np.abs(scores.mean(axis=0)).max() < stats.norm.isf(tail) / np.sqrt(RUNS)
    assert np.all((scores**2).sum(axis=0) > stats.chi2.ppf(tail, RUNS))
    assert np.all((scores**2).sum(axis=0) < stats.chi2.isf(tail, RUNS))
    assert np.sum(~result.converged) <= 1


@pytest.mark.slow
def test_orbit_averaging_lowers_the_mean_squared_error():
    standard, averaged = ((repeated(s)[1] ** 2).reshape(RUNS, -1).mean(1) for s in ("none", "auto"))
    gain = standard - averaged
    assert gain.mean() > stats.norm.isf(RARELY) * stats.sem(gain) > 0


@pytest.mark.slow
def test_the_averaged_estimate_is_the_orbit_mean_of_the_standard_one():
    standard, averaged = (np.asarray(repeated(s)[0].probabilities) for s in ("none", "auto"))
    corners = standard[:, ::2, ::2].mean(axis=(1, 2))
    np.testing.assert_allclose(averaged[:, 2, 0], corners, atol=1e-6)


def test_potts_with_evidence_at_two_betas():
    model = jaxmc.potts((3, 3), states=3, periodic=False, evidence={(0, 0): 2})
    result = jaxmc.marginals(KEY, model, [0.4, 0.8], method="gibbs", sweeps=1000)
    assert result.probabilities.shape == result.standard_errors.shape == (2, 3, 3, 3)
    assert result.converged.tolist() == [True, True]
    assert result.orbits == 6
    assert result.probabilities[:, 0, 0].tolist() == [[0, 0, 1]] * 2
    assert not result.standard_errors[:, 0, 0].any()
    assert_within_errors(result, np.stack([eliminate(model, b).marginals for b in (0.4, 0.8)]))


def test_vmap_over_beta_couplings_and_evidence():
    def build(coupling, observed):
        evidence = (np.array([0]), jnp.reshape(observed, 1))
        return jaxmc.ising_graph([[0, 1], [1, 2]], coupling, 0.3, evidence=evidence)

    def one(beta, coupling, observed):
        return jaxmc.marginals(KEY, build(coupling, observed), beta, sweeps=500)

    cases = np.array([[0.5, 1.0, -1.0], [0.8, -0.7, 1.0]])
    result = jax.jit(jax.vmap(one))(*cases.T)
    exact = np.stack([eliminate(build(*rest), beta).marginals for beta, *rest in cases])
    assert result.converged.all()
    assert_within_errors(result, exact)
    assert len(result.to_dict()["rows"]) == 2


def test_only_impossible_states_have_no_error():
    unary = [0.0, -np.inf, -30.0, 0.5]
    model = jaxmc.factor_graph([4, 2, 2], [((0,), unary), ((1, 2), [[0.0, -1.0], [0.3, 0.0]])])
    result = jaxmc.marginals(KEY, model, method="gibbs", sweeps=500)
    assert result.converged
    assert_within_errors(result, eliminate(model).marginals)
    assert (result.standard_errors > 0).tolist() == [[1, 0, 1, 1], [1, 1, 0, 0], [1, 1, 0, 0]]
    assert result.probabilities[0, 2] == 0
    assert 1 <= result.standard_errors[0, 2] * result.effective_sample_size <= 4


@pytest.mark.slow
def test_the_defaults_solve_a_competition_model(shared_data, answers):
    model = jaxmc.load(shared_data / "uai" / "CSP_12.uai")
    exact = np.zeros((model.size, model.max_states))
    for variable, states in answers["CSP_12"]["marginals"].items():
        exact[int(variable), : len(states)] = list(states.values())
    result = jaxmc.marginals(KEY, model, method="gibbs")
    assert result.converged
    assert result.standard_errors.max() < 0.005
    assert_within_errors(result, exact)
