"""What is known of the marginals without sampling."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxmc.models import FactorGraph, Model
from jaxmc.sampling.irreducibility import supported_states
from jaxmc.support.pytree import array_module, is_traced


def possible_states(model: Model) -> Bool[Any, "variables max_states"]:
    """False for padding, and for states that the evidence rules out, or concrete zeros in turn."""
    states = np.arange(model.max_states)[None]
    possible = states < model.cardinalities[:, None]
    if isinstance(model, FactorGraph) and not is_traced(model):
        supported = supported_states(model.factors())
        possible[:, : supported.shape[1]] &= supported
        if not np.delete(possible, model.observed, axis=0).any(axis=1).all():
            raise ValueError(impossibility(model))
    model._rule_out(possible)
    held = states == model.observed_states[:, None]
    if is_traced(held):
        return array_module(held).asarray(possible).at[model.observed].set(held)
    possible[model.observed] = held
    return possible


def impossibility(model: Model) -> str:
    if model.evidence is None:
        return "model forbids every configuration, so it has no marginals"
    return (
        "the evidence is impossible: the model forbids every configuration that agrees with it, "
        "so there are no marginals"
    )
