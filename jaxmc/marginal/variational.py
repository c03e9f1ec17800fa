"""Marginals from mean field and belief propagation, whose error is unknown."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc.variational as variational
from jaxmc.marginal.request import Request, possible_states, uncertain
from jaxmc.marginal.result import MarginalProblem, Marginals
from jaxmc.support.deadline import NEVER
from jaxmc.support.pytree import is_staged
from jaxmc.support.results import flags
from jaxmc.variational import Problem
from jaxmc.variational.fixed_point import attempts

_FAILED = Problem.IMPOSSIBLE | Problem.INFEASIBLE | Problem.INVALID


def by_approximation(method: str, request: Request) -> Marginals:
    """Run as many iterations of "mean-field" or "bp" as the budget allows."""
    key, model, betas, budget = request.key, request.model, request.betas, request.budget
    if request.tuples:
        raise ValueError(f"joint needs an exact method or a sampler, not {method!r}")

    def solve(iterations: int) -> variational.Beliefs | variational.MeanField:
        if method == "bp":
            return variational.belief_propagation(model, betas, iterations=iterations)
        return variational.mean_field(key, model, betas, iterations=iterations)

    last, deadline = None, NEVER if is_staged(key, model, betas) else budget.deadline
    with budget.until_spent():
        for attempt in attempts(solve, model, betas.size, deadline):
            last = jax.block_until_ready(attempt)
    if last is None:
        budget.check()  # Ctrl-C came first, so this leaves the method.
    assert last is not None
    found = last.found
    is_exact = isinstance(found, variational.Beliefs) and found.exact
    is_multimodal = isinstance(found, variational.MeanField) and found.multimodal
    reasons = {
        MarginalProblem.APPROXIMATE: not is_exact,
        MarginalProblem.UNSETTLED: found.problems & Problem.UNSETTLED.value,
        MarginalProblem.NO_SOLUTION: found.problems & _FAILED.value,
        MarginalProblem.COARSE: found.problems & Problem.COARSE.value,
        MarginalProblem.ONE_OPTIMUM: is_multimodal,
    }
    approximate = uncertain(possible_states(model).reshape(*model.shape, -1)) & (not is_exact)
    doubts = found.problems & (_FAILED | Problem.COARSE).value
    failed = jnp.reshape(doubts, betas.shape + (1,) * approximate.ndim) != 0
    unknown = failed | jnp.broadcast_to(approximate, found.probabilities.shape)
    return request.answer(
        method,
        [(found.probabilities, jnp.where(unknown, jnp.nan, 0.0))],
        flags(reasons),
        (budget.ended_by or "time_limit") if last.is_cut_short(found.problems) else None,
        r_hat=1.0 if is_exact else np.nan,
        sample_size=np.inf if is_exact else np.nan,
    )
