"""Methods "mean-field" and "bethe", which give estimates."""

import math

import jax
import numpy as np
from jaxtyping import Array

from jaxmc.models import Model
from jaxmc.partition.answer import Answer
from jaxmc.partition.request import Findings, Request
from jaxmc.variational import belief_propagation, mean_field

_ONE_SIDED = "mean field gives a lower bound that always holds, and log Z may be far above it"
_ON_A_FOREST = "the model is a forest, on which the Bethe approximation is exact"
_WITH_CYCLES = "the Bethe approximation bounds nothing, and may be far off on either side"


def by_mean_field(key: Array, model: Model, betas: np.ndarray, request: Request) -> Findings:
    found = mean_field(key, model, betas)
    bounds = found.lower_bound(model)
    return _estimates(bounds, bounds, found.entropy, [_ONE_SIDED, *found.notes])


def by_bethe(key: Array, model: Model, betas: np.ndarray, request: Request) -> Findings:
    with jax.enable_x64(True):
        found = jax.device_get(belief_propagation(model, betas))
    notes = [_ON_A_FOREST if found.exact else _WITH_CYCLES, *found.notes]
    return _estimates(found.log_z, np.full(len(betas), -np.inf), found.entropy, notes)


def _estimates(log_z: np.ndarray, lower: np.ndarray, entropy: Array, notes: list[str]) -> Findings:
    rows = zip(*(np.asarray(each, float).tolist() for each in (log_z, lower, entropy)), strict=True)
    answers = [Answer(value, low, math.inf, "estimate", nats - value) for value, low, nats in rows]
    return Findings(answers, notes)
