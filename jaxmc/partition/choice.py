"""What method "auto" stands for."""

import numpy as np

from jaxmc.exact.planning import SHARE_FOR_PLANNING, eliminates_within, entries_in_time
from jaxmc.models import Model
from jaxmc.models.pairwise import is_on_lattice
from jaxmc.montecarlo.capped import suits_importance
from jaxmc.partition.mixing import dobrushin
from jaxmc.partition.request import Request
from jaxmc.variational.mini_buckets import is_quick

_MOST_PROBED_SITES = 2**10


def choose_method(model: Model, betas: np.ndarray, request: Request) -> str:
    deadline = request.budget.deadline
    entries = entries_in_time(deadline.left()) // betas.size
    if eliminates_within(model, entries, deadline.share(SHARE_FOR_PLANNING)):
        return "exact"
    return choose_sampler(model, betas, request)


def choose_sampler(model: Model, betas: np.ndarray, request: Request) -> str:
    seconds, probing = (
        request.budget.seconds_left(),
        request.budget.deadline.share(SHARE_FOR_PLANNING),
    )
    # Large lattices anneal on fast kernels, and are far too wide for mini-buckets.
    is_large = is_on_lattice(model) and model.size > _MOST_PROBED_SITES
    is_slow = is_large or not is_quick(model, seconds / betas.size)
    if request.relaxation_bound is not None or is_slow:
        return "anneal"
    factors, coldest = model.factors(), float(betas.flat[np.abs(betas).argmax()])
    if dobrushin(factors, coldest) is not None:
        return "anneal"
    return "importance" if suits_importance(model, coldest, probing) else "anneal"
