"""Method "importance": draws from weighted mini-buckets, whose bound caps every weight."""

import math

import numpy as np
from jaxtyping import Array

from jaxmc.kernels.random_bits import host_random
from jaxmc.models import Model
from jaxmc.montecarlo.capped import CappedMean, batch_size, choose_proposal
from jaxmc.partition.answer import Answer, Interval
from jaxmc.partition.budget import Budget
from jaxmc.partition.request import MISSED, Findings, Request, nothing_allowed
from jaxmc.variational.mini_buckets import ROUNDING, MiniBuckets

_SHARE_FOR_PROPOSAL = 0.4
_FIRST_ROUND, _GROWTH, _LARGEST_ROUND = 256, 0.5, 2**22
# An upper bound that needs this many times the budget is not pursued past the lower one.
_HOPELESS, _ENOUGH_WHEN_HOPELESS = 100, 2**18
_MOST_SAMPLES = 2**40


def by_importance(key: Array, model: Model, betas: np.ndarray, request: Request) -> Findings:
    random, distinct = host_random(key), np.unique(betas).tolist()
    request = request._replace(delta=request.delta / len(distinct))
    answers, remarks = {}, {}
    for done, beta in enumerate(distinct):
        with request.budget.share(1 / (len(distinct) - done)):
            answers[beta], remarks[beta] = _at_beta(model, beta, request, random)
    return Findings.of([answers[beta] for beta in betas], remarks)


def _at_beta(
    model: Model, beta: float, request: Request, random: np.random.Generator
) -> tuple[Answer, list[str]]:
    budget, radius = request.budget, math.log1p(request.epsilon)
    chosen = None
    with budget.until_spent():
        budget.check()
        seconds = _SHARE_FOR_PROPOSAL * budget.seconds_left()
        chosen = choose_proposal(model, beta, random, radius, seconds, budget.deadline)
    if chosen is None:
        return _from_tables(model, beta), ["nothing was drawn", budget.remedy()]
    proposal, outlook = chosen
    if proposal.log_bound == -math.inf:
        return Answer.exact(-math.inf), [nothing_allowed(model)]
    mean = CappedMean(proposal.log_bound, outlook, radius, request.delta)
    with budget.until_spent():
        # Past a crossing, which has the chance delta, more samples would change nothing.
        while mean.upper - mean.lower > 2 * radius and not budget.ended_by:
            _add_round(proposal, mean, budget, random)
            budget.report(f"{mean.lower:.3f} to {mean.upper:.3f}")
            affordable = min(budget.affordable() / max(len(proposal.variables), 1), _MOST_SAMPLES)
            hopeless = mean.outlook.samples_needed(radius, request.delta) > _HOPELESS * affordable
            if hopeless and mean.samples >= _ENOUGH_WHEN_HOPELESS:
                if affordable == _MOST_SAMPLES:  # No limit is to blame.
                    break
                budget.give_up()
    lower, upper = mean.lower, mean.upper
    if lower > upper:
        return _from_tables(model, beta), [MISSED.format(remedy="run again with a new key")]
    found = mean.effective_sample_size > 0
    estimate = min(max(mean.estimate, lower), upper) if found else math.nan
    answer = Answer.judged(Interval(lower, upper, estimate), request.epsilon)
    return answer, _remarks(mean, budget) if answer.status == "bounded" else []


def _from_tables(model: Model, beta: float) -> Answer:
    factors = model.factors().tempered(beta)
    upper = factors.log_configurations - factors.energy_bounds()[0]
    if upper == -math.inf:
        return Answer.exact(upper)
    return Answer(math.nan, -math.inf, upper + ROUNDING * (1 + abs(upper)), "bounded")


def _add_round(
    proposal: MiniBuckets, mean: CappedMean, budget: Budget, random: np.random.Generator
) -> None:
    """Rounds grow, so that the bounds are solved for seldom. One cut short still counts."""
    left = int(np.clip(_GROWTH * mean.samples, _FIRST_ROUND, _LARGEST_ROUND))
    updates, batches = max(len(proposal.variables), 1), []
    try:
        while left:
            samples = budget.allow(min(left, batch_size(proposal.model)), updates)
            began = budget.placement.now()
            batches.append(proposal.draw(random, samples, budget.deadline)[1])
            budget.record_pace(samples * updates, budget.placement.now() - began)
            left -= samples
    finally:
        if batches:
            mean.add(np.concatenate(batches))


def _remarks(mean: CappedMean, budget: Budget) -> list[str]:
    remarks = [budget.remedy() if budget.ended_by else "no run could close the interval"]
    if mean.effective_sample_size:
        remarks.append(
            f"the mini-bucket bound is {mean.outlook.gap:.3g} above the estimate, which rests on "
            f"{mean.effective_sample_size:.0f} effective samples; the samples needed grow "
            'exponentially with that gap, and method "anneal" may do better'
        )
    elif mean.samples:
        remarks.append("no allowed configuration was found, so the evidence may be impossible")
    return remarks
