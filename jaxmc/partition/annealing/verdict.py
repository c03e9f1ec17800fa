"""The status that an enclosure earns, and what would tighten it."""

from jaxmc.partition.annealing.branch import Target
from jaxmc.partition.annealing.starts import CoalescedStarts
from jaxmc.partition.answer import Answer
from jaxmc.partition.request import TRY_EXACT, Request


def judge(
    target: Target, is_assumed: bool, has_zeros: bool, request: Request
) -> tuple[Answer, list[str]]:
    enclosure, starts, ended_by = target.enclosure, target.starts, request.budget.ended_by
    interval = enclosure.interval
    answer = Answer.judged(interval, request.epsilon, "conditional" if is_assumed else "certified")
    remarks = []
    if is_assumed and not enclosure.has_missed:
        remarks.append(
            f"log Z is at most {interval.upper:.6f} if the relaxation bound "
            f"{request.relaxation_bound:g} holds, which was not checked"
        )
    if answer.status != "bounded":
        return answer, remarks
    if is_assumed:
        # A bounded interval promises to hold with nothing assumed.
        answer = answer._replace(upper=enclosure.certain.upper)
    if enclosure.has_missed:
        remedy = "check relaxation_bound" if is_assumed else "run again with a new key"
        remarks.append(
            "the interval comes from the tables alone, since the sampled bounds crossed twice, "
            f"which should be very rare; {remedy}"
        )
    elif starts is None:
        remedy = TRY_EXACT if has_zeros else f"{TRY_EXACT}, lower beta, or give relaxation_bound"
        remarks.append(
            "the upper bound comes from the tables alone, since outside Dobrushin's condition "
            f"nothing proves that chains reach this distribution; {remedy}"
        )
    elif isinstance(starts, CoalescedStarts) and not starts.is_ready and starts.failed_sweeps:
        remarks.append(
            "the upper bound comes from the tables alone, since the bounding chains had not met "
            f"after {starts.failed_sweeps} sweeps; the model may be too cold, so lower beta, or "
            + TRY_EXACT
        )
    if enclosure.is_limited_by_rounding:
        remarks.append(
            f"float32 rounding alone could move log Z by {enclosure.margin:.2g}; raise epsilon"
        )
    if ended_by and any(enclosure.needs()):
        limit = "let it run" if ended_by == "an interrupt" else f"raise {ended_by}"
        remarks.append(f"stopped by {ended_by}; {limit} for a tighter interval, or raise epsilon")
    if answer.lower == -float("inf") and enclosure.forward.total_stake:
        remarks.append("no allowed configuration was found, so the evidence may be impossible")
    return answer, remarks
