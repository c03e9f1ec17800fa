import numpy as np
import pytest

import jaxmc


@pytest.mark.parametrize("length", [1, 5, 40])
def test_a_two_state_chain_matches_its_closed_form(length):
    stay, chains, steps = 0.8, 2000, 200
    random = np.random.default_rng(0)
    flips = random.uniform(size=(chains, steps)) < (1 - stay) / 2
    values = 1 + (random.integers(2, size=(chains, 1)) + flips.cumsum(axis=1)) % 2
    lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    exact = 0.25 * np.mean(stay**lags) / 1.5**2
    groups = [float(jaxmc.relative_trace_variance(rows, length)) for rows in np.split(values, 20)]
    assert abs(np.mean(groups) - exact) < 4 * np.std(groups, ddof=1) / np.sqrt(len(groups))


@pytest.mark.parametrize(
    ("values", "length", "name"),
    [
        (np.ones((2, 2, 2)), 1, "values"),
        ([1.0, np.nan], 1, "values"),
        (np.ones((2, 4)), 5, "length"),
        (np.ones(4), 3, "length"),
    ],
)
def test_bad_arguments_are_named(values, length, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        jaxmc.relative_trace_variance(values, length)
