import itertools
import json

import jax
import numpy as np
import pytest
from scipy import special

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.marginal.exact import is_cheap
from jaxmc.marginal.frequencies import Frequencies
from jaxmc.marginal.mode_checks import widened_for_rare_modes
from jaxmc.marginal.result import MarginalProblem
from jaxmc.models import MarkovLogic
from tests.marginal.cases import DICE, assert_within_errors, exact_joint, network
from tests.models.logic.programs import ASTHMA, TRANSITIVE

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
# No single flip keeps the hard formula.
TWINS = "Left(person)\nRight(person)\n0.8 Left(x)\nLeft(x) <=> Right(x).\n"


@pytest.fixture
def no_tables(monkeypatch):
    """Call it to make any later use of dense tables fail."""
    return lambda: monkeypatch.setattr(MarkovLogic, "factor_blocks", None)


def test_every_public_answer_is_matched_by_name(shared_data, answers):
    cases = [case for case in answers.values() if case["format"] == "mln" and "marginals" in case]
    assert cases
    for case in cases:
        evidence = shared_data / case["evidence_file"] if "evidence_file" in case else None
        model = jaxmc.load(
            shared_data / case["model"], evidence=evidence, closed_world=case["closed_world"]
        )
        found = jaxmc.marginals(KEY, model, method="exact").to_dict()["marginals"]
        for atom, states in case["marginals"].items():
            expected = {"false": 1 - states["true"], "true": states["true"]}
            assert found[atom] == pytest.approx(expected, abs=1e-7), (case["name"], atom)


def test_atoms_are_named_and_looked_up_also_under_an_exclusive_argument():
    model = network(DICE, 2)
    result = jaxmc.marginals(KEY, model, joint=[("Shows(1,P1)", "Wins(P0)")])
    payload = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert len(payload["marginals"]) == 6 + 2 + 4
    for atom, states in payload["marginals"].items():
        assert result[atom].variables == (atom,)
        assert states == {"false": result[atom][False], "true": result[atom]["true"]}
    assert result["Shows(3, P0)"][True] == eliminate(model).marginals[0, 2]
    assert result[1].states == (("1", "2", "3"),)
    assert payload["joint"][0]["variables"] == ["Shows(!,P1)", "Wins(P0)"]
    assert payload["joint"][0]["states"] == [["1", "2", "3"], ["false", "true"]]
    assert repr(result).splitlines()[1].split() == ["variable", "P(false)", "P(true)"]
    with pytest.raises(ValueError, match="P7 is not in person"):
        result["Wins(P7)"]


@pytest.mark.parametrize(
    ("query", "names"),
    [
        ("Wins", ["Wins(P0)", "Wins(P1)"]),
        (["Shows(2, P0)", "Wins"], ["Shows(2,P0)", "Wins(P0)", "Wins(P1)"]),
        ([1, 2], ["Shows(1,P1)", "Shows(2,P1)", "Shows(3,P1)", "Wins(P0)"]),
    ],
)
def test_a_query_chooses_what_is_reported(query, names):
    result = jaxmc.marginals(KEY, network(DICE, 2), query=query)
    assert list(result.to_dict()["marginals"]) == list(result.to_dict()["standard_errors"]) == names
    assert [line.split()[0] for line in repr(result).splitlines()[2:]] == names


@pytest.mark.parametrize("query", ["Loses", "Wins(P9)", [], 99, [None]])
def test_a_bad_query_is_named(query):
    with pytest.raises((TypeError, ValueError), match="query"):
        jaxmc.marginals(KEY, network(DICE, 2), query=query)


@pytest.mark.parametrize("method", ["gibbs", "mc-sat"])
def test_sampling_needs_no_tables(method, no_tables):
    model, pair = network(DICE, 2), ("Wins(P0)", "Knows(P0,P1)")
    exact, table = eliminate(model).marginals, exact_joint(model, 1.0, [*map(model.index, pair)])
    no_tables()  # The search for symmetries may tabulate a grounding as small as this.
    result = jaxmc.marginals(
        KEY, model, method=method, symmetry="none", conditional=True, joint=[pair]
    )
    assert (result.method, bool(result.converged)) == (method, True)
    assert_within_errors(result, exact)
    assert_within_errors(result.joint[0], table)
    assert not result["Shows(2,P1)"].standard_errors.any()


def test_large_and_wide_networks_are_not_eliminated(no_tables):
    wide = network("Votes(person)\n2.0 EXIST x Votes(x)", 5000)
    no_tables()
    assert is_cheap(network(TRANSITIVE, 2), np.ones(()))
    assert not is_cheap(network(TRANSITIVE, 60), np.ones(()))
    assert not is_cheap(wide, np.ones(()))
    with pytest.raises(jaxmc.IntractableError, match='method="gibbs"'):
        jaxmc.marginals(KEY, wide, method="exact")


def test_auto_takes_mc_sat_only_where_gibbs_may_be_trapped():
    def chosen(model, **options):
        return jax.eval_shape(lambda b: jaxmc.marginals(KEY, model, b, **options), 1.0).method

    assert chosen(network(TWINS, 2)) == "mc-sat"
    assert chosen(network(TWINS, 2), method="gibbs") == "gibbs"
    assert chosen(network(ASTHMA, 2)) == "gibbs"
    with pytest.raises(ValueError, match="no other kernel"):
        chosen(network(TWINS, 2), method="mc-sat", kernel=FactorGraphGibbs)


def test_a_constant_orbit_weight_is_no_problem_while_mc_sat_moves():
    one_each = "Has(person)\nEXIST x Has(x).\nHas(x) ^ Has(y) => x = y.\n"
    result = jaxmc.marginals(KEY, network(one_each, 4), method="mc-sat", sweeps=200)
    assert result.converged
    assert result["Has(P0)"][True] == 0.25


def asthma_marginals(people):
    """P(Asthma) and P(Smokes), by summing over how many have each."""
    pairs = itertools.product(range(people + 1), repeat=2)
    a, s = np.array([pair for pair in pairs if sum(pair) <= people]).T
    ways = sum(special.gammaln(count + 1) for count in (a, s, people - a - s))
    weights = special.softmax(-ways - np.log(2) * (s + a * s))
    return weights @ a / people, weights @ s / people


@pytest.mark.filterwarnings("ignore::jaxmc.JaxmcWarning")
@pytest.mark.parametrize("people", [3, 30])
def test_asthma_is_right_or_not_converged(people):
    result = jaxmc.marginals(KEY, network(ASTHMA, people), method="gibbs", sweeps=300)
    assert result.converged or people > 3
    for atom, exact in zip(("Asthma(P0)", "Smokes(P0)"), asthma_marginals(people), strict=True):
        if result.converged:
            assert_within_errors(result[atom], np.array([1 - exact, exact]))


def test_chains_that_all_sit_in_the_minor_mode_of_asthma_are_caught(monkeypatch):
    model = network(ASTHMA, 60)
    smokers = np.r_[np.zeros(60), np.ones(120), np.zeros(3600)]
    # Hot restarts would find the other mode too, so leave it to the ordered ones.
    monkeypatch.setattr("jaxmc.marginal.request.Request.starts_hot", True)
    with pytest.warns(jaxmc.JaxmcWarning, match="several modes"):
        result = jaxmc.marginals(KEY, model, method="gibbs", start=smokers, sweeps=300, warmup=20)
    assert result["Smokes(P0)"][True] > 0.3 > 0.01 > asthma_marginals(60)[1]
    assert result.problems == MarginalProblem.MISSED


def test_a_cluster_of_solutions_that_the_search_never_finds_is_caught():
    # Either everyone wears B, which has nearly all the mass, or at most one does.
    fashion = """
        colour = {A, B, C}
        Wears(person, colour!)
        Wears(x, B) ^ Wears(y, B) ^ !(x = y) => Wears(z, B).
        1.5 Wears(x, B)
    """
    with pytest.warns(jaxmc.JaxmcWarning, match="several modes"):
        result = jaxmc.marginals(KEY, network(fashion, 20), method="mc-sat", sweeps=200)
    assert result["Wears(P0,B)"][True] < 0.1
    assert jaxmc.marginals(KEY, network(fashion, 20), sweeps=200)["Wears(P0,B)"][True] > 0.99


def test_a_trap_that_weighs_nothing_raises_no_alarm():
    model = network(TRANSITIVE, 15)
    trapped = jaxmc.sample(KEY, model, start=np.ones(model.size), sweeps=200)
    assert trapped.spins[:, 30:].mean() > 0.9
    assert jaxmc.marginals(KEY, model, method="gibbs", sweeps=200).converged


def test_errors_grow_only_by_what_the_restarts_vary_beyond_the_main_run():
    def with_errors(*errors):
        return Frequencies(None, np.array(errors), None, None, None, None)

    # A run a quarter as long has twice the error, if nothing unusual happens in it.
    widened = widened_for_rare_modes(with_errors(0.01, 0.0), with_errors(0.02, 0.04), 0.25)
    np.testing.assert_allclose(widened.error, [0.01, 0.01], rtol=1e-5)
