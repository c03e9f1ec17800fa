import jax
import numpy as np
import pytest

import jaxmc

KEY = jax.random.key(0)
PAIR = jaxmc.ising_graph([[0, 1]])
CLAUSE = jaxmc.factor_graph([2, 3], [((0, 1), [[-np.inf, 0, 0], [0, 0, 0]])])


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (PAIR, [[1, 1, 1]], r"must have shape \(examples, 2\), got \(1, 3\)"),
        (PAIR, [1, 1], r"data\[None\]"),
        (PAIR, [[1, 1], [1]], "rectangular"),
        (PAIR, [], "at least one example"),
        (PAIR, np.zeros((0, 2)), "at least one example"),
        (PAIR, [[1, np.nan]], r"must be finite in float32, got nan at \[0, 1\]"),
        (PAIR, [[1, 2]], "variable 1 -1 or 1, got 2"),
        (PAIR, [[1, 0]], r"for bits, pass 2 \* data - 1"),
        (CLAUSE, [[1, 3]], "variable 1 an integer from 0 to 2, got 3"),
        (CLAUSE, [[1, 0.5]], "got 0.5"),
        (CLAUSE, [[1, 0], [0, 0]], "forbids 1 of 2 examples, first example 1"),
        (jaxmc.markov_logic("A\nB\nA v B\nA => B."), [[1, 0]], "breaks a hard formula"),
        (PAIR.with_evidence({1: 1}), [[1, 1], [1, -1]], "example 1 gives variable 1 the value -1"),
    ],
)
def test_bad_data_is_refused(model, data, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.fit(KEY, model, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "moments"}, "method must be one of"),
        ({"l2": -1.0}, "l2 must not be negative"),
        ({"l2": np.nan}, "l2 must be finite"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"symmetry": "all"}, "symmetry must be one of"),
        ({"kernel": "fast"}, "must be one of gibbs"),
        ({"method": "likelihood", "kernel": "tempering"}, "cannot use"),
        ({"method": "likelihood", "batch_size": 1}, "batch_size is for"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.fit(KEY, PAIR, [[1, 1], [1, -1]], **options)


def test_what_is_no_model_is_refused():
    with pytest.raises(TypeError, match="model must be a jaxmc model"):
        jaxmc.fit(KEY, "ising", [[1, 1]])
