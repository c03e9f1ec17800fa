import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.learning import examples
from jaxmc.learning.parameters import Parameters
from jaxmc.learning.pseudo_likelihood import PseudoLikelihood
from tests.learning.families import Family, family


def ring_with_evidence(v):
    """A periodic side of 2 joins its sites twice."""
    return jaxmc.ising((2, 3), v[0], v[1:].reshape(2, 3), evidence={(0, 1): -1})


def two_state_potts(v):
    return jaxmc.potts_graph([[0, 1], [1, 2]], 2, v[:2], v[2:].reshape(3, 2))


def triangular(v):
    return jaxmc.potts((2, 2), 3, v[:12].reshape(3, 2, 2), v[12:], lattice="triangular")


def free_tables(v):
    factors = [((1,), v[:3]), ((0, 1), v[3:9].reshape(2, 3)), ((2, 1, 0), v[9:].reshape(2, 3, 2))]
    return jaxmc.factor_graph([2, 3, 2, 2], factors, evidence={2: 1})


def assert_agrees_with_enumeration(case):
    data, shares = case.draw(examples=50)
    vector = np.random.default_rng(1).normal(size=len(case.planted))
    objective = PseudoLikelihood.of(Parameters.of(case.start, None, "none"), data, 5.0)
    value, gradient = jax.jit(jax.value_and_grad(objective.loss))(vector.astype(np.float32))
    loss, gradients, _ = case.objective("pseudo-likelihood", vector, shares)
    np.testing.assert_allclose(value, loss + 0.05 * vector @ vector, rtol=1e-5)
    np.testing.assert_allclose(gradient, shares @ gradients + 0.1 * vector, atol=1e-5)


@pytest.mark.parametrize(
    ("build", "count"),
    [(ring_with_evidence, 7), (two_state_potts, 8), (triangular, 15), (free_tables, 21)],
)
def test_value_and_gradient(build, count):
    assert_agrees_with_enumeration(Family(build, np.linspace(-0.5, 0.5, count)))


def test_value_and_gradient_from_clauses():
    assert_agrees_with_enumeration(family("logic"))


def test_value_and_gradient_in_pieces(monkeypatch):
    monkeypatch.setattr(examples, "_ENTRIES_AT_ONCE", 22 * 16)
    assert_agrees_with_enumeration(family("ising"))


def test_the_gradient_keeps_its_digits_over_many_sorted_examples():
    case, count = family("tables"), 2**17
    data, shares = case.draw(examples=count)
    parameters = Parameters.of(case.build(case.planted), None, "none")
    objective = PseudoLikelihood.of(parameters, data[np.lexsort(data.T)], 0.0)
    gradient = jax.jit(lambda each: jax.grad(each.loss)(each.parameters.initial()))(objective)
    expected = shares @ case.objective("pseudo-likelihood", case.planted, shares)[1]
    # The data's own noise in an entry is about 0.4 / sqrt(count). This is a hundredth of that.
    np.testing.assert_allclose(
        gradient, expected[case.statistics.any(axis=0)], atol=0.004 / count**0.5
    )
