import jax
import numpy as np
import optax
import pytest

import jaxmc
from jaxmc.learning.result import Problem
from tests.learning.families import METHODS, family

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", METHODS)
def test_under_jit_and_vmap_each_member_has_its_own_answer_or_status(method):
    case = family("tables")
    (first, shares), (second, other_shares) = case.draw(1), case.draw(2)
    data = np.stack([first, second, *[first] * 5]).astype(np.float32)
    data[2, 7, 0], data[3, 7, 1], data[4, 7, :2] = np.nan, 3, (1, 2)
    starts = np.array([0, 0, 0, 0, 0, np.nan, 0])
    rates = np.array([*[0.4] * 6, 3e38])

    def fit(key, data, start, rate):
        model = jax.tree.map(lambda table: table + start, case.start)
        optimizer = optax.sgd(rate, momentum=0.8)
        return jaxmc.fit(key, model, data, method=method, optimizer=optimizer, l2=1.0)

    result = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 7), data, starts, rates)
    # Traced tables cannot be searched for safe states, so any zero raises that doubt.
    expected = [Problem.REDUCIBLE] * 2 + [Problem.BAD_INPUT] * 4 + [Problem.NOT_FINITE]
    assert result.problems.tolist() == expected
    assert (len(result.notes), "0 of 7 converged" in repr(result)) == (3, True)

    def member(number):
        return jax.tree.map(lambda leaf: np.asarray(leaf)[number], result.model)

    limit = 0.1 if method == "pseudo-likelihood" else 1.5
    for number, each in enumerate([shares, other_shares]):
        assert case.distance_to_optimum(method, member(number), each, l2=1.0) < limit
    for number in 2, 3, 4, 6:
        np.testing.assert_array_equal(member(number).log_tables[1], case.start.log_tables[1])
