"""Telling observers apart by what they do, since a function cannot be stored or compared."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.kernels.random_bits import chain_keys
from jaxmc.models import Model
from jaxmc.sampling import host
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.starts import hot_start

_PROBES = 19
# Machines round differently.
_TOLERANCE = 1e-4


def responses(observers: tuple[Observer, ...], model: Model) -> list[list[float]]:
    """What each observer makes of a few fixed configurations, as one number for each."""
    if not observers:
        return []
    found = host.jit_one_pass(_respond, _PROBES * model.size)(observers, model)
    return np.nan_to_num(np.asarray(found, float)).T.tolist()


def respond_alike(stored: Any, wanted: list[float]) -> bool:
    margin = _TOLERANCE * np.abs(wanted).max()
    return np.shape(stored) == np.shape(wanted) and np.allclose(stored, wanted, 0, margin)


def _respond(observers: tuple[Observer, ...], model: Model) -> Float[Array, "probes observers"]:
    def probe(number: Array) -> Array:
        keys = chain_keys(jnp.zeros(2, jnp.uint32), number, jnp.arange(2, dtype=jnp.uint32))
        spins, partner = model.clamp(hot_start(model, keys))
        measured = model.energy(spins), model.magnetization(spins)
        # Sweep numbers of every size show an observer that samples at another stride.
        seen = Snapshot(spins, *measured, jnp.ones(()), 3 ** number.astype(jnp.int32), partner)
        return jnp.stack([_condensed(each.update(each.init(seen), seen)) for each in observers])

    return jax.lax.map(probe, jnp.arange(_PROBES, dtype=jnp.uint32))


def _condensed(carry: Any) -> Float[Array, ""]:
    total = jnp.zeros(())
    for leaf in jax.tree.leaves(carry):
        values = jnp.nan_to_num(jnp.real(leaf).ravel().astype(float), posinf=0, neginf=0)
        total += (values * jnp.cos(jnp.arange(values.size, dtype=float) % 4093)).sum()
    return total
