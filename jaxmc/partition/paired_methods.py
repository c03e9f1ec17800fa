"""When the paired products may run, and what status their intervals earn."""

import math

import jax
import numpy as np
from jaxtyping import Array

from jaxmc.models import Factors, Model
from jaxmc.partition.energy_range import EnergyRange
from jaxmc.partition.mixing import Mixing, dobrushin
from jaxmc.partition.paired_product import PairedProduct
from jaxmc.partition.request import Findings, Request
from jaxmc.partition.result import Answer
from jaxmc.support.errors import IntractableError

ASTRONOMICAL_UPDATES = 1e12
_INSTEAD = "use method 'exact' if the model is narrow enough"


def by_paired_product(
    key: Array, model: Model, betas: np.ndarray, request: Request, *, multiplied: bool
) -> Findings:
    factors, budget = model.factors(), request.budget
    if factors.has_zeros:
        raise IntractableError(
            f"the paired product starts from Z(0), which zeros in the tables hide; {_INSTEAD}"
        )
    share = request._replace(delta=request.delta / len(betas))
    # Every beta is planned before any runs, so that a refusal comes at once.
    plans = [_plan(model, factors, float(beta), share, multiplied) for beta in betas]
    answers, notes = [], []
    for each_key, (plan, assumed) in zip(jax.random.split(key, len(betas)), plans, strict=True):
        certain = plan.energies.certain_interval()
        if plan.energies.width == 0:
            answers.append(Answer.exact(certain.lower))
            continue
        found = None if budget.ended_by else plan.estimate(each_key, budget)
        interval = certain if found is None else found.within(certain)
        answer = Answer.judged(interval, request.epsilon, "conditional" if assumed else "certified")
        if assumed and answer.status == "bounded":
            # A bounded interval promises to hold with nothing assumed.
            answer = answer._replace(lower=certain.lower, upper=certain.upper)
        if assumed:
            notes.append(
                f"at beta {plan.beta:g}, log Z is in [{interval.lower:.6f}, {interval.upper:.6f}] "
                f"if the relaxation bound {plan.mixing.norm:g} holds, which was not checked"
            )
        answers.append(answer)
    if any(answer.status == "bounded" for answer in answers):
        needed = sum(plan.forecast() for plan, _ in plans if plan.energies.width)
        notes.append(
            f"stopped by {budget.ended_by}; this epsilon needs some {needed:.0e} spin updates "
            "or more, so raise the limits or epsilon"
        )
    return Findings(answers, notes)


def _plan(
    model: Model, factors: Factors, beta: float, request: Request, multiplied: bool
) -> tuple[PairedProduct, bool]:
    """The estimator for one beta, and whether it rests on the caller's relaxation bound."""
    energies = EnergyRange.of(factors, beta)

    def planned(mixing: Mixing) -> PairedProduct:
        return PairedProduct(
            model, beta, energies, mixing, multiplied, request.epsilon, request.delta
        )

    independent = planned(Mixing.from_norm(0.0, energies.log_least_probability))
    if energies.width == 0:
        return independent, False
    _refuse_if_astronomical(independent, request)
    proved, given = dobrushin(factors, beta), request.relaxation_bound
    if proved is not None and (given is None or proved.norm <= given):
        plan, assumed = planned(proved), False
    elif given is not None:
        plan, assumed = planned(Mixing.from_norm(given, energies.log_least_probability)), True
    else:
        raise IntractableError(
            f"at beta {beta:g} this model is outside Dobrushin's condition, so nothing bounds how "
            f"slowly its chains mix; {_INSTEAD}, or give relaxation_bound for a conditional answer"
        )
    _refuse_if_astronomical(plan, request)
    plan.rounding_margin(functions=2)
    return plan, assumed


def _refuse_if_astronomical(plan: PairedProduct, request: Request) -> None:
    needed, cap = plan.forecast(), request.budget.cap
    if needed > ASTRONOMICAL_UPDATES and (cap == math.inf or needed > cap):
        name = "super" if plan.multiplied else "parallel"
        raise IntractableError(
            f"method '{name}' would need {needed:.0e} spin updates or more at beta {plan.beta:g}; "
            f"{_INSTEAD}, or raise epsilon"
        )
