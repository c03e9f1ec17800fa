"""When the estimators over a TPA schedule may run, and what status their intervals earn."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxmc.kernels.random_bits import host_random
from jaxmc.models import Factors, Model
from jaxmc.partition.answer import Answer
from jaxmc.partition.energy_range import EnergyRange
from jaxmc.partition.mixing import Mixing, dobrushin
from jaxmc.partition.paired.draws import Problem
from jaxmc.partition.paired.estimator import Estimator
from jaxmc.partition.paired.kolmogorov import Kolmogorov
from jaxmc.partition.paired.product import PairedProduct
from jaxmc.partition.paired.proofs import CoalescenceProof, Proof
from jaxmc.partition.reduction import Reduction, reduce_model
from jaxmc.partition.request import MISSED, Findings, Request
from jaxmc.support.errors import IntractableError

_ASTRONOMICAL_UPDATES = 1e12
# Past this, coalescence usually proves a much smaller Lambda than Dobrushin's condition.
_WEAK_NORM = 0.95
_INSTEAD = "use method 'anneal'"


class Plan(NamedTuple):
    """`proof` is None if the budget ended before there was one."""

    estimator: Estimator
    proof: Proof | None


def by_paired_product(
    method: str, key: Array, model: Model, betas: np.ndarray, request: Request
) -> Findings:
    factors, random = model.factors(), host_random(key)
    if factors.has_zeros:
        raise IntractableError(f"method '{method}' needs Z(0), which zeros hide; {_INSTEAD}")
    unit, answers, remarks = EnergyRange.of(factors, 1.0), {}, {}
    distinct = np.unique(betas).tolist()
    open_betas = [beta for beta in distinct if not unit.scaled(beta).is_flat]
    if open_betas:
        request = request._replace(delta=request.delta / len(open_betas))
        reduced = reduce_model(model, factors)
        # Every beta is planned before any runs, so that a refusal comes at once.
        plans = [plan(method, reduced, factors, beta, request, random) for beta in open_betas]
        for beta, each in zip(open_betas, plans, strict=True):
            answers[beta], remarks[beta] = _carry_out(each, reduced, request, random)
    ordered = [answers.get(beta) or unit.scaled(beta).flat_answer() for beta in betas]
    return Findings.of(ordered, remarks)


def estimator_for(method: str, reduced: Reduction, beta: float, request: Request) -> Estimator:
    problem = Problem(reduced.model, beta, reduced.energies_at(beta), request.budget.placement)
    if method == "kolmogorov":
        return Kolmogorov(problem, request.epsilon, request.delta)
    multiplied = method == "super"
    return PairedProduct(problem, request.epsilon, request.delta, multiplied, request.block_length)


def plan(
    method: str,
    reduced: Reduction,
    factors: Factors,
    beta: float,
    request: Request,
    random: np.random.Generator,
) -> Plan:
    estimator, budget = estimator_for(method, reduced, beta, request), request.budget
    log_least_probability = estimator.problem.energies.log_least_probability

    def refuse_if_hopeless(mixing: Mixing) -> None:
        needed = estimator.forecast(mixing)
        if needed > _ASTRONOMICAL_UPDATES and not needed <= budget.cap < math.inf:
            raise IntractableError(
                f"method '{method}' would need {needed:.0e} spin updates or more at beta {beta:g}; "
                f"{_INSTEAD}, or raise epsilon"
            )
        estimator.rounding_margin(mixing)

    refuse_if_hopeless(Mixing.from_norm(0.0, log_least_probability))
    proved, given = dobrushin(factors, beta), request.relaxation_bound
    proof = proved and Proof(proved)
    if given is not None and (proved is None or given < proved.norm):
        proof = Proof(Mixing.from_norm(given, log_least_probability), is_assumed=True)
    elif (proved is None or proved.norm > _WEAK_NORM) and not estimator.needs_every_beta:
        with budget.until_spent():
            met = CoalescenceProof.attempt(estimator.problem, request.delta, random, budget)
            if met and (proved is None or met.mixing.norm < proved.norm):
                proof = met
    if proof is None and budget.ended_by:
        return Plan(estimator, None)
    if proof is None:
        raise IntractableError(
            f"at beta {beta:g} neither Dobrushin's condition nor coalescence gives method "
            f"'{method}' a bound on mixing; {_INSTEAD}, or give relaxation_bound for a "
            "conditional answer"
        )
    refuse_if_hopeless(proof.mixing)
    delta = (1 - proof.share_of_delta) * request.delta
    return Plan(dataclasses.replace(estimator, delta=delta), proof)


def _carry_out(
    plan: Plan, reduced: Reduction, request: Request, random: np.random.Generator
) -> tuple[Answer, list[str]]:
    (estimator, proof), budget = plan, request.budget
    shift = estimator.problem.beta * reduced.constant
    interval = certain = reduced.original.scaled(estimator.problem.beta).certain_interval()
    outcome = None if budget.ended_by or not proof else estimator.estimate(proof, random, budget)
    is_assumed, remarks = bool(outcome and proof and proof.is_assumed), []
    if outcome and not outcome.interval.shifted(shift).meets(certain):
        remedy = "check relaxation_bound" if is_assumed else "run again with a new key"
        return Answer.judged(certain, request.epsilon), [MISSED.format(remedy=remedy)]
    if outcome:
        interval = outcome.interval.shifted(shift).within(certain)
    answer = Answer.judged(interval, request.epsilon, "conditional" if is_assumed else "certified")
    if outcome:
        answer = answer._replace(beta_energy=outcome.beta_energy - shift)
    if is_assumed:
        remarks.append(
            f"log Z is in [{interval.lower:.6f}, {interval.upper:.6f}] if the relaxation bound "
            f"{request.relaxation_bound:g} holds, which was not checked"
        )
    if answer.status == "bounded":
        if is_assumed:
            # A bounded interval promises to hold with nothing assumed.
            answer = answer._replace(lower=certain.lower, upper=certain.upper)
        needed = (
            f", as it needs {estimator.forecast(proof.mixing):.0e} updates or so" if proof else ""
        )
        remarks.append(f"stopped by {budget.ended_by}; raise the limits{needed}, or {_INSTEAD}")
    return answer, remarks
