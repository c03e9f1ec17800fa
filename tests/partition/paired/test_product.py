import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.partition.mixing import dobrushin
from jaxmc.partition.paired_product import PairedProduct, runs_for_median
from jaxmc.partition.relative_mean import BlockAverages
from jaxmc.support.summation import Sum

pytestmark = pytest.mark.slow

METHODS = ["super", "parallel"]
KEY = jax.random.key(0)


def glass(seed=0, value=1):
    random = np.random.default_rng(seed)
    edges = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 1)]
    couplings, fields = random.uniform(-1, 1, 7), random.uniform(0, 1, 6)
    return jaxmc.ising_graph(edges, couplings, fields, evidence={4: value})


def truth(model, beta):
    return eliminate(model, beta, marginals=False).log_z


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("beta", [0.5, -0.5])
def test_a_signed_model_with_evidence(method, beta):
    found = jaxmc.log_partition(KEY, glass(), beta, epsilon=0.02, method=method)
    assert (found.status, found.method) == ("certified", method)
    assert found.lower <= truth(glass(), beta) <= found.upper
    assert max(found.upper - found.log_z, found.log_z - found.lower) <= math.log1p(0.02) + 1e-12


@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover_and_estimates_centre_on_the_truth(method):
    model, exact = glass(), truth(glass(), 0.3)
    runs = [
        jaxmc.log_partition(key, model, 0.3, epsilon=0.1, delta=0.1, method=method)
        for key in jax.random.split(KEY, 40)
    ]
    misses = sum(not run.lower <= exact <= run.upper for run in runs)
    assert stats.binom.sf(misses - 1, len(runs), 0.1) > 1e-3
    estimates = np.array([run.log_z for run in runs])
    assert abs(estimates.mean() - exact) < 4 * stats.sem(estimates)


def test_a_factor_graph_with_a_constant_and_mixed_cardinalities():
    random = np.random.default_rng(1)
    tables = [((2, 0, 1), 0.2 * random.normal(size=(4, 2, 3))), ((1,), [5.0, 6, 4]), ((), 3.0)]
    model = jaxmc.factor_graph([2, 3, 4, 5], tables)
    found = jaxmc.log_partition(KEY, model, epsilon=0.01, method="super")
    assert found.status == "certified"
    assert found.lower <= truth(model, 1.0) <= found.upper


def test_new_keys_weights_and_schedules_share_one_program(monkeypatch):
    jaxmc.log_partition(KEY, glass(), 0.1, method="super")
    monkeypatch.setattr(Sum, "add", lambda *_: pytest.fail("traced again"))
    found = jaxmc.log_partition(jax.random.key(1), glass(1, -1), 0.4, method="parallel")
    assert found.lower <= truth(glass(1, -1), 0.4) <= found.upper


def test_a_vector_of_betas_adds_an_axis():
    betas = [0.0, 0.2, -0.3]
    found = jaxmc.log_partition(KEY, glass(), betas, method="super")
    exact = np.array([truth(glass(), beta) for beta in betas])
    assert found.status.tolist() == ["exact", "certified", "certified"]
    assert found.log_z[0] == pytest.approx(5 * math.log(2))
    assert np.all((found.lower[1:] <= exact[1:]) & (exact[1:] <= found.upper[1:]))


class TestRelaxationBound:
    strong = jaxmc.ising_graph(glass().structure.edge_list(), [1.0] * 7, [0.1] * 6, evidence={4: 1})

    def run(self, **options):
        return jaxmc.log_partition(KEY, self.strong, 0.5, epsilon=0.2, method="super", **options)

    def test_without_one_the_refusal_names_the_alternatives(self):
        with pytest.raises(jaxmc.IntractableError, match=r"Dobrushin.*'anneal'.*relaxation_bound"):
            self.run()

    def test_with_one_the_answer_is_conditional(self):
        found = self.run(relaxation_bound=0.85)
        assert found.status == "conditional"
        assert found.lower <= truth(self.strong, 0.5) <= found.upper
        assert "0.85 holds, which was not checked" in found.notes[0]

    def test_a_bounded_interval_never_rests_on_it(self):
        cut, unsampled = (self.run(relaxation_bound=0.85, max_updates=n) for n in (5e6, 1))
        assert cut.status == "bounded"
        assert (cut.lower, cut.upper) == (unsampled.lower, unsampled.upper)

    def test_a_proof_is_preferred_to_a_weaker_assumption(self):
        found = jaxmc.log_partition(KEY, glass(), 0.2, method="super", relaxation_bound=0.99)
        assert found.status == "certified"


@pytest.mark.parametrize("method", METHODS)
def test_an_astronomical_cost_is_refused_before_any_sampling(method, monkeypatch):
    monkeypatch.setattr(BlockAverages, "__init__", lambda *_: pytest.fail("began to sample"))
    with pytest.raises(jaxmc.IntractableError, match=r"would need \de\+\d+ spin updates.*use"):
        jaxmc.log_partition(KEY, jaxmc.ising((64, 64)), [1e-5, 0.2], method=method)


def test_coalescence_gives_lambda_past_dobrushins_limit():
    model = jaxmc.ising((3, 3), periodic=False)
    assert dobrushin(model.factors(), 0.4) is None
    found = jaxmc.log_partition(KEY, model, 0.4, epsilon=0.5, method="super")
    assert found.status == "certified"
    assert found.lower <= truth(model, 0.4) <= found.upper
    with pytest.raises(jaxmc.IntractableError, match="neither Dobrushin"):
        jaxmc.log_partition(KEY, model, 0.4, method="kolmogorov")


def test_single_sweep_blocks_also_certify():
    counts = set()
    for length in (None, 1):
        found = jaxmc.log_partition(KEY, glass(), 0.6, method="super", block_length=length)
        assert found.status == "certified"
        assert found.lower <= truth(glass(), 0.6) <= found.upper
        counts.add(found.spin_updates)
    assert len(counts) == 2


class TestKolmogorov:
    def test_the_median_takes_enough_runs(self):
        assert [runs_for_median(delta) for delta in (0.4, 0.3, 0.25, 0.05)] == [1, 3, 5, 29]

    def test_estimates_centre_on_the_truth(self):
        runs = [
            jaxmc.log_partition(key, glass(), -0.3, epsilon=0.2, delta=0.3, method="kolmogorov")
            for key in jax.random.split(KEY, 20)
        ]
        exact, estimates = truth(glass(), -0.3), np.array([run.log_z for run in runs])
        assert all(run.status == "certified" and run.lower <= exact <= run.upper for run in runs)
        assert abs(estimates.mean() - exact) < 4 * stats.sem(estimates) < 0.01

    def test_an_unfinished_median_promises_only_what_the_tables_do(self):
        cut, unsampled = (
            jaxmc.log_partition(KEY, glass(), 0.3, epsilon=0.2, method="kolmogorov", max_updates=n)
            for n in (3e6, 1)
        )
        assert (cut.status, cut.lower, cut.upper) == ("bounded", unsampled.lower, unsampled.upper)
        assert cut.log_z == pytest.approx(truth(glass(), 0.3), abs=math.log1p(0.2))
        assert cut.log_z != unsampled.log_z


def test_zeros_are_refused():
    model = jaxmc.factor_graph([2, 2], [((0, 1), [[-np.inf, 0], [0, 0]])])
    with pytest.raises(jaxmc.IntractableError, match="zeros"):
        jaxmc.log_partition(KEY, model, method="parallel")


def test_an_epsilon_below_float32_is_refused():
    with pytest.raises(jaxmc.IntractableError, match="epsilon must be at least"):
        jaxmc.log_partition(KEY, glass(), 1e-4, epsilon=1e-7, method="super")


@pytest.mark.parametrize("method", METHODS)
def test_larger_budgets_give_narrower_valid_intervals(method):
    options = {"epsilon": 0.02, "method": method}
    whole, widths = jaxmc.log_partition(KEY, glass(), 0.5, **options).spin_updates, []
    for cap in (10, 0.15 * whole, 0.3 * whole):
        found = jaxmc.log_partition(KEY, glass(), 0.5, max_updates=cap, **options)
        assert (found.status, found.spin_updates <= cap) == ("bounded", True)
        assert found.lower <= truth(glass(), 0.5) <= found.upper
        assert "max_updates" in found.notes[-1]
        widths.append(found.upper - found.lower)
    assert widths[0] > widths[1] > widths[2]


def test_ctrl_c_keeps_the_finished_rounds(monkeypatch):
    extend_to = BlockAverages.extend_to

    def interrupted(self, blocks):
        if self.blocks > 100:
            raise KeyboardInterrupt
        return extend_to(self, blocks)

    monkeypatch.setattr(BlockAverages, "extend_to", interrupted)
    found = jaxmc.log_partition(KEY, glass(), 0.5, epsilon=2e-3, method="super")
    assert (found.status, "interrupt" in found.notes[-1]) == ("bounded", True)
    assert found.lower <= truth(glass(), 0.5) <= found.upper < found.lower + 0.2


def test_an_interval_that_the_tables_contradict_is_given_up(monkeypatch):
    estimate = PairedProduct.estimate

    def far_off(*arguments):
        outcome = estimate(*arguments)
        return outcome._replace(interval=outcome.interval.shifted(100))

    monkeypatch.setattr(PairedProduct, "estimate", far_off)
    found = jaxmc.log_partition(KEY, glass(), 0.5, method="super")
    assert (found.status, "cannot both be right" in found.notes[-1]) == ("bounded", True)
    assert found.lower <= truth(glass(), 0.5) <= found.upper
