"""Models, kernels and exact answers that the tests share, along with their compiled programs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc.exact import enumerate_configurations
from jaxmc.kernels.random_bits import key_words, site_words, uniform
from jaxmc.sampling.sampler import configure

KEY = jax.random.key(0)
TORUS = jaxmc.ising((4, 4), coupling=0.9, field=-0.1)
BETAS = (0.1, 0.45, -0.3)
# 60 chains do not fill a whole number of words, and each beta shares a word with the next.
CHAINS = 20
FREE_SPINS = jaxmc.ising_graph([], fields=np.array([0.9, -0.5, 0.3, 0.7, -0.2, 0.6]))


def sample_torus(key=KEY, model=TORUS, beta=BETAS, **options):
    return jaxmc.sample(key, model, beta, **{"chains": CHAINS, **options})


def one_sweep(model, chains):
    """Configure a run without making it, to see how it would be spread."""
    return configure(
        KEY, model, 1.0, chains=chains, sweeps=1, warmup=0, start="hot", kernel="gibbs"
    )


class LazyRefresh(jaxmc.Kernel):
    """Redraws each free spin with chance `rate`, so its autocorrelation at lag 1 is 1 - rate."""

    rate: Any

    def sweep(self, keys, parameters, state):
        model, beta = parameters
        sites = jnp.arange(model.size, dtype=jnp.uint32)[None]
        moves, noise, *_ = map(uniform, site_words(key_words(keys)[..., None], sites))
        up = noise < jax.nn.sigmoid(2 * beta[:, None] * model.field[None])
        return jnp.where(moves < self.rate, jnp.where(up, 1, -1).astype(state.dtype), state)


def exact_observables(model, beta):
    """The five quantities of a run of an Ising model, from their definitions."""
    exact = enumerate_configurations(model, beta)
    mean, energy = exact.probabilities.dot, exact.energies / model.size
    size = np.abs(exact.configurations.reshape(len(energy), -1).mean(axis=1))
    return {
        "energy": mean(energy),
        "abs_magnetization": mean(size),
        "heat_capacity": beta**2 * model.size * (mean(energy**2) - mean(energy) ** 2),
        "susceptibility": beta * model.size * (mean(size**2) - mean(size) ** 2),
        "binder": 1 - mean(size**4) / (3 * mean(size**2) ** 2),
    }


def z_scores(run, model, beta, index=...):
    return {
        name: np.asarray((getattr(run, name)[index] - value) / getattr(run, f"{name}_error")[index])
        for name, value in exact_observables(model, beta).items()
    }


def assert_within_errors(run, model, beta, index=...):
    scores = z_scores(jax.device_get(run), model, beta, index)
    assert all(abs(score) < 4.5 for score in scores.values()), scores
