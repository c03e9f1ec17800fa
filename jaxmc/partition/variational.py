"""Methods "mean-field" and "bethe", which give estimates."""

import math

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxmc.models import Model
from jaxmc.partition.answer import Answer
from jaxmc.partition.request import Findings, Request
from jaxmc.variational import Beliefs, belief_propagation, mean_field

# Two runs that settle on one fixed point still differ by their last steps.
_SAME_FIXED_POINT = 1e-6
_ONE_SIDED = "mean field gives a lower bound that always holds, and log Z may be far above it"
_ON_A_FOREST = "the model is a forest, on which the Bethe approximation is exact"
_WITH_CYCLES = "the Bethe approximation bounds nothing, and may be far off on either side"


def by_mean_field(key: Array, model: Model, betas: np.ndarray, request: Request) -> Findings:
    found = mean_field(key, model, betas)
    bounds = found.lower_bound(model)
    return Findings(_estimates(bounds, bounds, found.entropy), [_ONE_SIDED, *found.notes])


def by_bethe(key: Array, model: Model, betas: np.ndarray, request: Request) -> Findings:
    with jax.enable_x64(True):
        found = jax.device_get([_highest_fixed_point(key, model, beta) for beta in betas])
    log_z, entropy = np.array([(each.log_z, each.entropy) for each in found]).T
    remarks = {beta: each.notes for beta, each in zip(betas.tolist(), found, strict=True)}
    answers, notes = Findings.of(_estimates(log_z, np.full(len(betas), -np.inf), entropy), remarks)
    return Findings(answers, [_ON_A_FOREST if found[0].exact else _WITH_CYCLES, *notes])


def _highest_fixed_point(key: Array, model: Model, beta: float) -> Beliefs:
    """Uniform messages keep every symmetry, and so can sit on a saddle far below the optimum."""
    uniform = belief_propagation(model, beta)
    if uniform.exact:
        return uniform
    leaning = belief_propagation(model, beta, start=mean_field(key, model, beta).probabilities)
    if leaning.converged != uniform.converged:
        return leaning if leaning.converged else uniform
    return leaning if leaning.log_z > uniform.log_z + _SAME_FIXED_POINT else uniform


def _estimates(log_z: np.ndarray, lower: np.ndarray, entropy: ArrayLike) -> list[Answer]:
    rows = zip(*(np.asarray(each, float).tolist() for each in (log_z, lower, entropy)), strict=True)
    return [Answer(value, low, math.inf, "estimate", nats - value) for value, low, nats in rows]
