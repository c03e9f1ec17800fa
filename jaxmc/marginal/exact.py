"""Marginals by elimination, and whether that is cheap."""

from typing import Any

import numpy as np

from jaxmc.exact import eliminate
from jaxmc.exact.planning import eliminates_within
from jaxmc.marginal.labels import Labels
from jaxmc.marginal.result import Marginals
from jaxmc.models import Model
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry import Orbits

# About two seconds and 512 MiB.
_CHEAP_ENTRIES = 2**26


def is_cheap(model: Model, betas: Any) -> bool:
    return not is_traced(model, betas) and eliminates_within(model, _CHEAP_ENTRIES // betas.size)


def exact_marginals(model: Model, betas: Any, orbits: Orbits) -> Marginals:
    if is_traced(model, betas):
        raise TypeError(
            'method="exact" needs a concrete model and beta: call it outside jit and vmap, '
            'or use method="gibbs"'
        )
    probabilities = np.empty((*betas.shape, *model.shape, model.max_states))
    for place, beta in np.ndenumerate(betas):
        found = eliminate(model, beta).marginals
        if found is None:
            raise ValueError(_impossibility(model))
        probabilities[place] = found
    return Marginals(
        probabilities=probabilities,
        standard_errors=np.zeros_like(probabilities),
        beta=betas,
        r_hat=np.ones(betas.shape),
        effective_sample_size=np.full(betas.shape, np.inf),
        problems=np.zeros(betas.shape, np.int32),
        sweeps=np.zeros((), np.int32),
        orbits=orbits.count,
        method="exact",
        stopped_by=None,
        _labels=Labels.of(model),
    )


def _impossibility(model: Model) -> str:
    if model.evidence is None:
        return "model forbids every configuration, so it has no marginals"
    return (
        "the evidence is impossible: the model forbids every configuration that agrees with it, "
        "so there are no marginals"
    )
