"""Swendsen and Wang's cluster move."""

import jax
import jax.numpy as jnp

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.cluster.forest import join
from jaxmc.kernels.random_bits import site_words, uniform


class SwendsenWang(Kernel):
    """Cluster moves. So far for Ising models with no field and no evidence."""

    @classmethod
    def for_model(cls, model):
        if model.max_states != 2 or model.unlike_bond != -1 or model.evidence is not None:
            raise NotImplementedError("SwendsenWang takes only Ising models without evidence so far")
        return cls()

    def sweep(self, keys, parameters, spins):
        model, betas = parameters
        first, second = model.structure.edge_list().T

        def one(key, beta, old):
            flat = old.ravel()
            strength = 2 * beta * model.edge_couplings() * (flat[first] * flat[second])
            noise = uniform(site_words(key, jnp.arange(len(first)), 0)[0])
            other = jnp.where(noise < -jnp.expm1(-strength), second, first)
            labels = join(jnp.arange(model.size, dtype=jnp.int32), first, other)
            flips = site_words(key, labels, 1)[0] >> 31 == 1
            return jnp.where(flips, -flat, flat).reshape(old.shape)

        return jax.vmap(one)(jax.random.key_data(keys), betas, spins)
