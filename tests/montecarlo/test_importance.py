import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.montecarlo import Problem, Proposal, importance_sample
from tests.montecarlo.densities import KEY, assert_mean, gaussian, keys, mixed_model, normal

SAMPLES, RUNS = 2000, 200
sample = functools.partial(importance_sample, samples=SAMPLES)


def moments(draw):
    return {"first": draw, "second": draw**2}


@jax.jit
def many_runs(target, proposal):
    result = jax.vmap(lambda key: sample(key, target, proposal))(keys(RUNS))
    return result, result.expectation(moments), result.expectation(moments, self_normalized=False)


def assert_calibrated(estimates, errors, exact):
    assert_mean(estimates, exact)
    scores = (np.asarray(estimates) - exact) / np.asarray(errors)
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=4 / np.sqrt(2 * RUNS))


def test_estimates_are_right_and_so_are_their_standard_errors():
    result, ratios, integrals = many_runs(gaussian(2.0, log_z=1.5), normal(1.0, 2.0))
    assert np.all(result.converged)
    assert_calibrated(result.log_z, result.log_z_error, 1.5)
    for name, exact in {"first": 2, "second": 5}.items():
        assert_calibrated(ratios.mean[name], ratios.standard_error[name], exact)
        assert_calibrated(integrals.mean[name], integrals.standard_error[name], exact * np.exp(1.5))


def test_effective_sample_size_is_the_samples_over_the_second_moment_of_the_weights():
    result, _, _ = many_runs(gaussian(), normal(0.0, 2.0))
    assert_mean(result.effective_sample_size, SAMPLES * np.sqrt(2 * 4 - 1) / 4)


@pytest.mark.parametrize(("scale", "fewest", "most"), [(0.3, 0.95, 1), (1.0, 0, 0), (5.0, 0, 0)])
def test_only_a_thin_tailed_proposal_is_flagged(scale, fewest, most):
    result, _, _ = many_runs(gaussian(), normal(0.0, scale))
    assert fewest <= np.mean(np.asarray(result.problems) & Problem.HEAVY_TAIL.value > 0) <= most


def test_a_thin_tailed_proposal_warns_at_the_call():
    with pytest.warns(jaxmc.JaxmcWarning, match="Pareto k is .* heavy-tailed") as caught:
        result = sample(KEY, gaussian(), normal(0.0, 0.3))
    assert caught[0].filename == __file__
    assert "NOT converged" in repr(result)


@pytest.mark.parametrize(
    ("log_z", "message", "problem"),
    [
        (np.nan, "NaN or \\+inf", Problem.NOT_FINITE),
        (np.inf, "NaN or \\+inf", Problem.NOT_FINITE),
        (-np.inf, "every weight is zero", Problem.NO_WEIGHT),
    ],
)
def test_unusable_densities_raise_or_set_a_status(log_z, message, problem):
    with pytest.raises(ValueError, match=message):
        sample(KEY, gaussian(log_z=log_z), normal())
    for result in many_runs(gaussian(log_z=log_z), normal()):
        np.testing.assert_array_equal(result.problems, problem)


def test_a_proposal_that_denies_its_own_draws_raises():
    with pytest.raises(ValueError, match="finite at its own draws"):
        sample(KEY, gaussian(), Proposal(normal().sample, gaussian(log_z=np.inf)))


def test_a_perfect_proposal_still_owns_up_to_rounding():
    result = sample(KEY, gaussian(log_z=12345.678), normal())
    assert abs(float(result.log_z) - 12345.678) <= result.log_z_error < 0.01


class Wide:
    def sample(self, *, seed):
        return 2 * jax.random.normal(seed, (2,))

    def log_prob(self, draw):
        return norm.logpdf(draw, 0, 2)


def test_a_distribution_object_serves_as_the_proposal_in_float64():
    with jax.enable_x64():
        result = importance_sample(KEY, lambda x: -x @ x / 2, Wide(), samples=40_001)
        assert result.log_z.dtype == np.float64
        assert abs(result.log_z - np.log(2 * np.pi)) < 4 * result.log_z_error < 0.03
        # The draws span three batches, the last of which overlaps.
        assert len(np.unique(result.draws, axis=0)) == 40_001


def test_log_z_and_marginals_of_a_model_with_evidence_at_each_beta():
    model, betas = mixed_model({3: 1}), [0.0, 1.0]
    proposal = np.random.default_rng(1).uniform(1, 3, (4, 4))
    result = importance_sample(KEY, model, proposal, beta=betas, samples=10_000)
    found = result.expectation(lambda spins: jax.nn.one_hot(spins, 4))
    for run, beta in enumerate(betas):
        exact = eliminate(model, beta)
        assert abs(result.log_z[run] - exact.log_z) < 4 * result.log_z_error[run] < 0.08
        allowed = 4 * np.asarray(found.standard_error)[run] + 1e-6
        np.testing.assert_array_less(abs(np.asarray(found.mean)[run] - exact.marginals), allowed)


def test_log_z_of_a_lattice_has_the_exact_slope_in_beta():
    model = jaxmc.ising((3, 3), field=0.5)

    def log_z(beta):
        result = sample(KEY, model, beta=beta, keep=model.energy)
        return result.log_z, (result.log_z_error, result.expectation().standard_error)

    (value, errors), slope = jax.jit(jax.value_and_grad(log_z, has_aux=True))(0.1)
    below, exact, above = (eliminate(model, beta).log_z for beta in (0.099, 0.1, 0.101))
    assert abs(value - exact) < 4 * errors[0]
    assert abs(slope - (above - below) / 0.002) < 4 * errors[1]


def test_a_proposal_that_misses_an_allowed_state_warns():
    model, proposal = mixed_model({3: 1}), np.ones((4, 4))
    proposal[2, 3] = 0
    assert sample(KEY, model, proposal).converged
    proposal[2, 0] = 0
    with pytest.warns(jaxmc.JaxmcWarning, match="probability zero to a state"):
        sample(KEY, model, proposal)


def test_impossible_evidence_raises():
    with pytest.raises(ValueError, match="evidence is impossible"):
        sample(KEY, mixed_model({2: 3}))


def test_a_users_proposal_for_a_model_must_respect_the_evidence_and_the_values():
    model = jaxmc.ising((3,), field=0.4).with_evidence({0: -1})

    def log_z(values):
        coins = Proposal(lambda key: jax.random.choice(key, values, (3,)), lambda _: -np.log(8))
        return sample(KEY, model, coins, beta=0.3)

    result = jax.jit(jax.vmap(log_z))(jnp.array([[-1, 1], [0, 1]]))
    assert result.problems.tolist() == [0, Problem.NOT_FINITE]
    assert abs(result.log_z[0] - eliminate(model, 0.3).log_z) < 4 * result.log_z_error[0]


@pytest.mark.parametrize(
    ("target", "proposal", "options", "error", "message"),
    [
        ("normal", normal(), {}, TypeError, "target must be a log density"),
        (gaussian(), None, {}, TypeError, "proposal must be a Proposal"),
        (gaussian(), normal(), {"beta": 2}, ValueError, "beta applies only"),
        (gaussian(), normal(), {"samples": 0}, ValueError, "samples must be at least 1"),
        (norm.logpdf, Wide(), {}, ValueError, "target must return one number"),
        (mixed_model(), normal(), {}, ValueError, "must return one configuration"),
        (mixed_model(), np.ones((4, 3)), {}, ValueError, "proposal must have shape"),
        (mixed_model(), np.zeros((4, 4)), {}, ValueError, "not all zero"),
        (mixed_model(), jax.random.normal, {}, TypeError, "bare function"),
    ],
)
def test_bad_arguments_are_named(target, proposal, options, error, message):
    with pytest.raises(error, match=message):
        sample(KEY, target, proposal, **options)
