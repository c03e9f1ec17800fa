"""`kernel=` chooses what moves the annealing paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.partition.annealing.cases import KEY, anneal, assert_encloses, colours, glass, truth


class Refresh(jaxmc.Kernel):
    """Proposes a uniform configuration of spins, and takes it by Metropolis's rule if `honest`."""

    honest: bool = jaxmc.static(default=True)

    def sweep(self, keys, parameters, spins):
        model, betas = parameters

        def step(key, beta, old):
            which, whether = jax.random.split(key)
            new = model.clamp(jax.random.rademacher(which, old.shape, old.dtype))
            chance = jnp.exp(beta * (model.energy(old) - model.energy(new)))
            return jnp.where((jax.random.uniform(whether) < chance) | (not self.honest), new, old)

        return jax.vmap(step)(keys, betas, spins)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kernel"),
    [
        (glass(), "cluster"),
        (jaxmc.potts((2, 2), 2, field=[0.0, 0.3]), "metropolis"),
        (colours(0.5 * np.eye(3)).with_evidence({1: 2}), "metropolis"),
    ],
    ids=["coalescence with evidence", "a Potts model's Ising twin", "burn-in with evidence"],
)
def test_a_listed_kernel_certifies_from_the_heat_baths_draws(model, kernel):
    found = anneal(model, 0.7, kernel=kernel, epsilon=0.02)
    assert_encloses(found, truth(model, 0.7), "certified")


def test_a_kernel_of_ones_own_is_an_assumption():
    found = anneal(glass(), 0.4, kernel=Refresh)
    assert_encloses(found, truth(glass(), 0.4), "conditional")
    assert "kernel Refresh leaves the distribution invariant" in found.notes[0]
    stopped, tables = (
        anneal(glass(), 0.4, kernel=Refresh, epsilon=1e-3, max_updates=n) for n in (1e6, 1)
    )
    assert (stopped.status, stopped.lower, stopped.upper) == ("bounded", tables.lower, tables.upper)
    assert stopped.log_z == pytest.approx(truth(glass(), 0.4), abs=0.05)


@pytest.mark.slow
def test_the_wrong_interval_of_a_wrong_kernel_is_not_certified():
    found = anneal(glass(), 1.0, kernel=Refresh(honest=False), max_updates=1e7)
    assert not found.lower <= truth(glass(), 1.0) <= found.upper
    assert found.status == "conditional"


def test_auto_eliminates_where_it_can_and_else_anneals_with_the_kernel():
    assert jaxmc.log_partition(KEY, glass(), kernel="cluster").method == "exact"
    wide = jaxmc.ising_graph(np.transpose(np.triu_indices(40, 1)), 0.1)
    assert jaxmc.log_partition(KEY, wide, kernel="cluster", max_updates=1).method == "anneal"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "tempering"}, "one chain at a time"),
        ({"kernel": "wolff"}, "must be one of gibbs"),
        ({"kernel": "cluster", "method": "super"}, "must go with method 'anneal'"),
        ({"kernel": "cluster", "method": "anneal"}, "needs an Ising or Potts model"),
    ],
)
def test_a_kernel_that_cannot_serve_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.log_partition(KEY, colours(np.eye(3)), **options)
