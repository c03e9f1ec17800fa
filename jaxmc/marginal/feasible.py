"""Allowed configurations to start from, where a random one would almost never be."""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxmc.kernels.random_bits import host_random
from jaxmc.marginal.certainty import impossibility
from jaxmc.marginal.options import SamplingOptions
from jaxmc.models import FactorGraph, Model
from jaxmc.sampling.irreducibility import may_be_reducible
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.support.pytree import is_staged
from jaxmc.variational.mini_buckets import is_quick, mini_buckets

_ENTRIES = 2**20
_DRAWS_PER_CHAIN = 16


def feasible_start(
    key: Array, model: Model, options: SamplingOptions, deadline: Deadline = NEVER
) -> Any:
    """In place of a hot start, mini-bucket draws at beta = 0, which spread over what is allowed.

    Where too few of them are allowed, the other chains search from where their draws ended.
    Past the deadline, all search from a hot start.
    """
    if not options.starts_hot or not isinstance(model, FactorGraph) or is_staged(key, model):
        return options.start
    if not may_be_reducible(model) or not is_quick(model):
        return options.start
    chains = options.chain_count(model)
    try:
        proposal = mini_buckets(model, 0.0, _ENTRIES, deadline)
        if proposal.log_bound == -np.inf:
            raise ValueError(impossibility(model))
        states, log_weights = proposal.draw(host_random(key), _DRAWS_PER_CHAIN * chains, deadline)
    except OutOfTime:
        return options.start
    return states.T[np.argsort(log_weights == -np.inf, kind="stable")[:chains]]
