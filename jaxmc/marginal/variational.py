"""Marginals from mean field and belief propagation, which have no error to report."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxmc.variational as variational
from jaxmc.marginal.diagnostics import ModeProblem
from jaxmc.marginal.labels import Labels
from jaxmc.marginal.request import possible_states
from jaxmc.marginal.result import Marginals
from jaxmc.models import Model
from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.pytree import is_staged
from jaxmc.support.results import flags
from jaxmc.symmetry import Orbits
from jaxmc.variational import Problem
from jaxmc.variational.fixed_point import attempts

APPROXIMATIONS = ("mean-field", "bp")
_FAILED = Problem.IMPOSSIBLE | Problem.INFEASIBLE | Problem.INVALID


def approximate_marginals(
    key: Array,
    model: Model,
    betas: Any,
    method: str,
    orbits: Orbits,
    labels: Labels,
    deadline: Deadline,
) -> Marginals:
    def solve(iterations: int) -> variational.Beliefs | variational.MeanField:
        if method == "bp":
            return variational.belief_propagation(model, betas, iterations=iterations)
        return variational.mean_field(key, model, betas, iterations=iterations)

    *_, last = attempts(
        solve, model, betas.size, NEVER if is_staged(key, model, betas) else deadline
    )
    found = last.found
    if isinstance(found, variational.Beliefs):
        is_exact, multimodal = found.exact, jnp.bool_(False)
    else:
        is_exact, multimodal = False, found.multimodal
    reasons = {
        ModeProblem.APPROXIMATE: not is_exact,
        ModeProblem.UNSETTLED: found.problems & Problem.UNSETTLED.value,
        ModeProblem.NO_SOLUTION: found.problems & _FAILED.value,
        ModeProblem.COARSE: found.problems & Problem.COARSE.value,
        ModeProblem.ONE_OPTIMUM: multimodal,
    }
    problems = flags(reasons)
    possible = possible_states(model).reshape(*model.shape, -1)
    uncertain = possible & (possible.sum(axis=-1, keepdims=True) > 1)
    shape = found.probabilities.shape
    doubts = found.problems & (_FAILED | Problem.COARSE).value
    failed = jnp.reshape(doubts, betas.shape + (1,) * possible.ndim) != 0
    unknown = failed | jnp.broadcast_to(uncertain & (not is_exact), shape)
    return Marginals(
        probabilities=found.probabilities,
        standard_errors=jnp.where(unknown, jnp.nan, 0.0),
        joint=(),
        beta=betas,
        r_hat=np.full(betas.shape, 1.0 if is_exact else np.nan),
        effective_sample_size=np.full(betas.shape, np.inf if is_exact else np.nan),
        problems=problems,
        sweeps=np.zeros((), np.int32),
        orbits=orbits.count,
        method=method,
        stopped_by="time_limit" if last.is_cut_short(found.problems) else None,
        _labels=labels,
    )
