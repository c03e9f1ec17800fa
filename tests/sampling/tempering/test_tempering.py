import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.sampling.diagnostics import Problem
from tests.sampling.cases import KEY, assert_within_errors

pytestmark = pytest.mark.slow

# Two deep wells, of which the field makes one about twice as likely at beta = 1.
EDGES = [(i, j) for i in range(8) for j in range(i)]
WELLS = jaxmc.ising_graph(EDGES, np.linspace(0.6, 1.4, len(EDGES)), np.full(8, 0.05))
BETAS = (1.0, 0.12, -0.4)


def temper(model=WELLS, beta=BETAS, key=KEY, **options):
    defaults = {"kernel": "tempering", "chains": 16, "sweeps": 2000, "warmup": 400}
    return jaxmc.sample(key, model, beta, observers={"m": np.mean}, **defaults | options)


@pytest.fixture(scope="module")
def run():
    return temper(start="cold")


def test_each_beta_follows_its_exact_law(run):
    for index, beta in enumerate(BETAS):
        exact = enumerate_configurations(WELLS, beta)
        mean = exact.probabilities @ exact.configurations.mean(axis=1)
        assert (
            abs(run.observed["m"].mean[index] - mean)
            < 4.5 * run.observed["m"].standard_error[index]
        )
        if index:  # At the coldest, no sample leaves the bottom of a well.
            assert_within_errors(run, WELLS, beta, index)
    assert run.observed["m"].standard_error.max() < 0.03
    assert run.converged.all()


def test_gibbs_alone_stays_in_one_well():
    assert temper(start="cold", kernel="gibbs").observed["m"].mean[0] > 0.99


def test_the_swap_rates_are_the_exact_ones(run):
    betas, rates, trips = jax.device_get(run.tempering)
    assert np.all(np.diff(betas) > 0)
    assert set(np.float32([*BETAS, 0])) <= set(betas)
    laws = [enumerate_configurations(WELLS, float(beta)) for beta in betas]
    gaps = laws[0].energies[None] - laws[0].energies[:, None]
    exact = [
        hot.probabilities @ np.exp(np.minimum(step * gaps, 0)) @ cold.probabilities
        for hot, cold, step in zip(laws, laws[1:], np.diff(betas), strict=False)
    ]
    # 16,000 tries at each gap, and at most four to an independent one.
    np.testing.assert_allclose(rates, exact, atol=4.5 * 0.5 / np.sqrt(16_000 / 4))
    # Non-reversible swaps reach this rate when sweeps are independent (Syed et al., Corollary 1).
    best = 16 * 2000 / (2 + 2 * np.sum((1 - rates) / rates))
    assert 0.6 * best < trips < 1.1 * best
    assert f"{trips} round trips" in str(run.summary())


def test_tuning_evens_out_the_swap_rates():
    tuned, untuned = (temper(beta=1.0, warmup=warmup).tempering for warmup in (400, 0))
    assert np.ptp(tuned.swap_rates) < 0.5 * np.ptp(untuned.swap_rates)
    assert tuned.round_trips > untuned.round_trips


def test_the_ladder_follows_the_scale_of_the_couplings():
    steep = jaxmc.ising_graph(EDGES, 1e5 * WELLS.coupling, 1e5 * WELLS.field)
    found = temper(steep, beta=1.0, warmup=2000)
    assert found.tempering.round_trips > 100
    assert found.observed["m"].mean == 1


def test_a_continued_run_keeps_its_frozen_ladder(run):
    first = temper(start="cold", sweeps=1000)
    second = temper(start=first.state, sweeps=1000, warmup=None)
    np.testing.assert_array_equal(second.tempering.betas, first.tempering.betas)
    np.testing.assert_array_equal(second.spins, run.spins)
    with pytest.raises(ValueError, match="start must come from a tempering run with these betas"):
        temper(beta=(0.9, 0.12, -0.4), start=first.state)


def test_it_runs_under_jit(run):
    staged = jax.jit(lambda beta: temper(beta=beta, start="cold"))(np.array(BETAS))
    np.testing.assert_allclose(staged.tempering.betas, run.tempering.betas, atol=0.03)
    assert_within_errors(staged, WELLS, BETAS[1], 1)
    assert staged.converged.all()


def test_a_ladder_that_is_not_travelled_says_so():
    found = temper(sweeps=10, warmup=0)
    assert np.all(found.problems & Problem.FEW_ROUND_TRIPS.value)


def test_energies_too_large_to_compare_are_flagged():
    pinned = jaxmc.ising_graph(EDGES, WELLS.coupling, WELLS.field + 1e8 * np.eye(8)[0])
    assert np.all(temper(pinned).problems & Problem.COARSE_ENERGY.value)


def test_marginals_of_a_factor_graph_with_zeros_and_evidence():
    same = np.where(np.eye(3, dtype=bool), 6.0, 0.0)
    never = np.array([[0, 0, 0], [0, 0.4, -np.inf], [0, 0, -0.3]])
    factors = [((i, (i + 1) % 5), same) for i in range(5)]
    factors += [((0, 2), never), ((5, 3), np.array([[0.0, 0, 0], [0.7, 0, 0]]))]
    model = jaxmc.factor_graph([3] * 5 + [2], factors, evidence={5: 1})
    found = jaxmc.marginals(KEY, model, method="tempering", symmetry="none")
    errors = np.abs(found.probabilities - enumerate_configurations(model).marginals)
    assert np.all(errors <= 4.5 * found.standard_errors)
    assert found.standard_errors.max() < 0.02
    assert (found.method, bool(found.converged)) == ("tempering", True)
    assert found.to_dict()["tempering"]["round_trips"] == found.tempering.round_trips


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rungs": 1}, "rungs must be"),
        ({"rungs": 3}, r"rungs \(one for each beta, and one for the hottest\)"),
        ({"hottest": np.inf}, "hottest must be finite"),
        ({"kernel": "tempering"}, "cannot be tempering"),
        ({"kernel": "gibs"}, "kernel"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        temper(kernel=jaxmc.Tempering(**options))
