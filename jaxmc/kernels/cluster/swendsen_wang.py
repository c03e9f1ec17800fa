"""Swendsen and Wang's cluster move."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.cluster import fields
from jaxmc.kernels.cluster.bonds import bonds_of
from jaxmc.kernels.cluster.moves import Moves
from jaxmc.kernels.random_bits import key_words, site_words, uniform
from jaxmc.models import Model
from jaxmc.models.pairwise import Pairwise

# The streams of random bits. Bonds take theirs and all later ones, four arrays to a stream.
_CHAIN, _MOVES, _ACCEPTANCE, _BONDS = range(4)
# Labels count through a batch in 32 bits, and sums over a cluster need a bit to spare.
_MOST_SITES = 2**30 - 1


class SwendsenWang(Kernel):
    """Cluster moves for Ising and Potts models on any lattice or graph.

    A sweep activates each satisfied bond with probability 1 - exp(-|its log weight|), and proposes
    a uniform move for every connected cluster. Only the field and the evidence can refuse one.
    A cluster draws its bits at its least site, so how it was found makes no difference.
    """

    @classmethod
    def for_model(cls, model: Model) -> Self:
        _check(model, chains=1)
        return cls()

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Array:
        _check(model, len(spins))
        return model.states_of(jnp.asarray(spins))

    def decode(self, model: Model, state: Array) -> Int[Array, " chains *shape"]:
        return model.values_of(state)

    def sweep(self, keys: Key[Array, " chains"], parameters: Any, state: Array) -> Array:
        model, beta = parameters
        key, bonds = key_words(keys), bonds_of(model.structure)
        couplings = bonds.couplings(model)
        moves = Moves.drawn(
            model.max_states, _repels(beta, couplings), site_words(key, 0, _CHAIN)[0]
        )

        active = []
        for index, (one, other) in enumerate(bonds.ends(state)):
            ones, places = (1,) * (one.ndim - 1), (1, *one.shape[1:])
            coupling = jnp.array(couplings[index], ndmin=one.ndim)
            strength = beta.reshape(-1, *ones) * (1 - model.unlike_bond) * coupling
            place = jnp.arange(math.prod(places), dtype=jnp.uint32).reshape(places)
            noise = site_words(key.reshape(2, -1, *ones), place, _BONDS + index // 4)[index % 4]
            holds = uniform(noise) < -jnp.expm1(-jnp.abs(strength))
            active.append(holds & moves.satisfied(strength, one, other))
        labels = bonds.label(active)

        old = state.reshape(labels.shape)
        new = moves.apply(old, _cluster_word(key, labels, _MOVES))
        if model.evidence is not None:
            observed = jnp.zeros(labels.shape, bool).at[:, model.observed].set(True)
            new = jnp.where(fields.any_in_cluster(labels, observed), old, new)
        return _filtered(model, beta, key, labels, old, new).reshape(state.shape)


def _cluster_word(key: Array, labels: Int[Array, "chains sites"], stream: int) -> Array:
    """The random word at the least site of each site's cluster."""
    chains, size = labels.shape
    least_sites = labels - size * jnp.arange(chains, dtype=jnp.int32)[:, None]
    return site_words(key[..., None], least_sites, stream)[0]


def _repels(beta: Float[Array, " chains"], couplings: list[Array]) -> Bool[Array, " chains"]:
    """Whether any bond of a chain favours unlike ends."""
    negative = jnp.stack([jnp.any(each < 0) for each in couplings]).any()
    positive = jnp.stack([jnp.any(each > 0) for each in couplings]).any()
    return jnp.where(beta < 0, positive, negative)


def _filtered(
    model: Pairwise, beta: Array, key: Array, labels: Array, old: Array, new: Array
) -> Int[Array, "chains sites"]:
    """Undo the moves that the field refuses."""
    tables = jnp.asarray(model.site_tables()).reshape(-1, model.max_states)
    sites = jnp.arange(len(tables))[None]

    def weigh() -> Array:
        after, before = (tables[sites, states.astype(jnp.int32)] for states in (new, old))
        gains = beta[:, None] * (after - before)
        noise = uniform(_cluster_word(key, labels, _ACCEPTANCE))
        return jnp.where(fields.accepted(labels, gains, noise), new, old)

    return lax.cond(jnp.any(tables != 0), weigh, lambda: new)


def _check(model: Model, chains: int) -> None:
    if not isinstance(model, Pairwise):
        raise ValueError(
            f'kernel "cluster" needs an Ising or Potts model, got the {model.describe()}; build it '
            'with jaxmc.ising, ising_graph, potts or potts_graph, or use kernel="gibbs"'
        )
    if chains * model.size > _MOST_SITES:
        raise ValueError(
            f'kernel "cluster" needs fewer than 2^30 sites in a batch, got {chains} chains of '
            f'{model.size}; use fewer chains, or kernel="gibbs"'
        )
