import numpy as np
import pytest

from jaxmc.partition.result import entropy_bounds

SPINS = 10


def free_spins(betas):
    """log Z and the entropy of independent spins in a unit field."""
    log_z = SPINS * np.logaddexp(betas, -betas)
    return log_z, log_z - SPINS * betas * np.tanh(betas)


@pytest.mark.parametrize("width", [0.0, 0.01, 0.3])
def test_entropy_bounds_hold_wherever_log_z_lies_in_its_intervals(width):
    random = np.random.default_rng(0)
    for _ in range(100):
        betas = random.choice(np.linspace(-2, 2, 41).round(1), random.integers(1, 12))
        log_z, entropy = free_spins(betas)
        lower = log_z - width * random.choice([0, 0.5, 1], len(betas))
        least, most = entropy_bounds(betas, lower, lower + width, SPINS * np.log(2))
        assert np.all((least - 1e-9 <= entropy) & (entropy <= most + 1e-9))


def test_entropy_bounds_close_in_as_betas_get_denser():
    widths = []
    for count in (5, 50, 500):
        betas = np.linspace(0, 1, 2 * count + 1)
        log_z, _ = free_spins(betas)
        least, most = entropy_bounds(betas, log_z, log_z, SPINS * np.log(2))
        widths.append(most[count] - least[count])
        assert least[-1] == 0
    np.testing.assert_allclose(np.divide(widths[:-1], widths[1:]), 10, rtol=0.05)


def test_a_beta_with_no_lower_bound_gets_the_trivial_ones():
    least, most = entropy_bounds(np.array([1.0, 2.0]), np.full(2, -np.inf), np.ones(2), 3.0)
    assert (least.tolist(), most.tolist()) == ([0, 0], [3, 3])
