"""Ancestral sampling and likelihood weighting for Bayesian networks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmc.models import BayesianNetwork
from jaxmc.montecarlo.ancestry import Ancestry, ancestry_of
from jaxmc.montecarlo.batches import map_indices
from jaxmc.montecarlo.problems import report
from jaxmc.montecarlo.proposal import Proposal
from jaxmc.montecarlo.resampling import MOST_SAMPLES
from jaxmc.montecarlo.weights import WeightedSamples
from jaxmc.support import checks


def ancestral_sample(
    key: Array, network: BayesianNetwork, *, samples: int
) -> Int[Array, "samples variables"]:
    """Exact independent draws from a network without evidence, each variable after its parents.

    Entries are positions in `network.states(variable)`. If a traced row is no distribution,
    where nothing can be raised, every entry is -1.

    >>> from jaxmc.models import bayesian_network
    >>> unlike = bayesian_network({"A": [0, 1], "B": [[0, 1], [1, 0]]}, {"B": ["A"]})
    >>> ancestral_sample(jax.random.key(0), unlike, samples=2).tolist()
    [[1, 0], [1, 0]]
    """
    key, network = checks.key(key), _checked(network)
    if network.evidence is not None:
        raise ValueError(
            "network must have no evidence, which ancestral sampling cannot condition on: use "
            "likelihood_weighting, or network.with_evidence(None) for the prior"
        )
    return _draw(key, network, checks.integer("samples", samples, maximum=MOST_SAMPLES))


def likelihood_weighting(key: Array, network: BayesianNetwork, *, samples: int) -> WeightedSamples:
    """Ancestral draws with the evidence held, each weighted by the evidence's probability in it.

    `log_z` estimates log P(evidence). If every weight is zero, as for impossible evidence, this
    raises `ValueError`, and doubtful weights warn. Under `jit` or `vmap`, read `problems` instead.
    """
    key, network = checks.key(key), _checked(network)
    result = _weigh(key, network, checks.integer("samples", samples, maximum=MOST_SAMPLES))
    report(result)
    return result


def ancestral_proposal(network: BayesianNetwork) -> Proposal:
    """Ancestral draws with the evidence held, for importance or rejection sampling."""
    network = _checked(network)
    return Proposal(Partial(_draw_one, ancestry_of(network)), Partial(_log_density, network))


def _checked(network: Any) -> BayesianNetwork:
    if not isinstance(network, BayesianNetwork):
        raise TypeError(
            "network must be a Bayesian network, from bayesian_network or a .bif file, "
            f"got {type(network).__name__}"
        )
    network.check_tables()
    return network


@functools.partial(jax.jit, static_argnames="samples")
def _draw(key: Array, network: BayesianNetwork, samples: int) -> Int[Array, "samples variables"]:
    return ancestry_of(network).draw(key, samples)


@functools.partial(jax.jit, static_argnames="samples")
def _weigh(key: Array, network: BayesianNetwork, samples: int) -> WeightedSamples:
    ancestry = ancestry_of(network)
    draws = ancestry.draw(key, samples)
    logs = map_indices(lambda index: _log_product(network, draws[index], observed=True), samples)
    return WeightedSamples.of(draws, jnp.where(ancestry.valid, logs, jnp.nan))


def _draw_one(ancestry: Ancestry, key: Array) -> Int[Array, " variables"]:
    return ancestry.draw(checks.key(key), 1)[0]


def _log_density(network: BayesianNetwork, draw: ArrayLike) -> Float[Array, ""]:
    draw = jnp.asarray(draw)
    checks.shape_among("draw", draw, {network.shape: "one configuration"})
    possible = (draw >= 0) & (draw < network.cardinalities) & (network.clamp(draw) == draw)
    return jnp.where(possible.all(), _log_product(network, draw, observed=False), -jnp.inf)


def _log_product(network: BayesianNetwork, draw: Array, *, observed: bool) -> Float[Array, ""]:
    """The sum of log P(variable | parents) over the observed variables, or over the others."""
    states, total = draw.astype(jnp.int32), jnp.zeros(())
    for scopes, tables in network.factor_blocks():
        rows = np.flatnonzero(np.isin(scopes[:, -1], network.observed) == observed)
        if len(rows):
            total += jnp.asarray(tables)[(rows, *states[scopes[rows].T])].sum()
    return total
