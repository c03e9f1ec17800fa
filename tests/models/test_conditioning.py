import jax
import numpy as np

import jaxmc
from jaxmc.models.base import conditioned, tempered_blocks, with_observed
from jaxmc.models.factors import temper


def mixed_model():
    random = np.random.default_rng(0)
    sizes = np.array([2, 3, 1, 4, 2])
    scopes = [(3, 0), (1,), (1, 3, 4), (2, 4), (0, 1), (3,)]
    factors = [(scope, random.normal(size=sizes[list(scope)])) for scope in scopes]
    return jaxmc.factor_graph(sizes, factors, evidence={3: 2, 0: 1})


def test_traced_slices_add_up_to_the_energy():
    @jax.jit
    def log_weight(model, spins):
        _, blocks, constant = conditioned(model, tempered_blocks(model, 0.7))
        picked = (tables[(np.arange(len(s)), *spins[s.T])].sum() for s, tables in blocks)
        return constant + sum(picked)

    for first, fourth in [(1, 2), (0, 3)]:
        model = mixed_model().with_evidence({0: first, 3: fourth})
        spins = np.array([first, 2, 0, fourth, 1])
        np.testing.assert_allclose(log_weight(model, spins), -0.7 * model.energy(spins), rtol=1e-5)


def test_a_zero_outlasts_beta_and_its_gradient():
    logs = np.array([-np.inf, 2.0])
    assert temper(logs, 0.0).tolist() == [-np.inf, 0.0]
    assert jax.grad(lambda beta: jax.nn.logsumexp(temper(logs, beta)))(0.5) == 2.0


def test_observed_variables_become_certain():
    rows = with_observed(mixed_model(), np.full((5, 4), 0.25, np.float32))
    assert rows[np.array([0, 3])].tolist() == [[0, 1, 0, 0], [0, 0, 1, 0]]
