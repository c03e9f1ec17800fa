"""The methods that "auto" tries in turn, when elimination would cost too much."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxmc.exact.planning import SHARE_FOR_PLANNING
from jaxmc.marginal.options import SamplingOptions
from jaxmc.marginal.result import Marginals
from jaxmc.models import MarkovLogic, Model
from jaxmc.models.pairwise import Pairwise, is_on_lattice
from jaxmc.montecarlo.bounded_importance import suits_importance
from jaxmc.sampling.diagnostics import FEWEST_EFFECTIVE_SAMPLES
from jaxmc.sampling.irreducibility import may_be_reducible
from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.pytree import is_staged, is_traced
from jaxmc.variational.mini_buckets import is_quick

# Past these sizes a fallback would cost far more than the caller expects.
_MOST_SPINS, _MOST_TABLE_VARIABLES = 2**10, 2**8
_SHARE_OF_TIME, _LAST_START = 0.8, 0.7


def methods_to_try(
    key: Any, model: Model, betas: Any, options: SamplingOptions, deadline: Deadline = NEVER
) -> Iterator[str]:
    """The next is asked for only if those before it did not converge."""
    if not options.has_default_kernel:
        yield "gibbs"
        return
    is_logic = isinstance(model, MarkovLogic)
    is_large = isinstance(model, Pairwise) and model.size > _MOST_SPINS
    if is_staged(key, model, betas) or not options.starts_hot or is_large or not is_quick(model):
        yield "mc-sat" if is_logic and may_be_reducible(model) else "gibbs"
        return
    if is_on_lattice(model):
        yield "gibbs"
    coldest = float(betas.flat[np.abs(betas).argmax()])
    in_time = is_quick(model, (options.time_limit or math.inf) / betas.size)
    probing = deadline.share(SHARE_FOR_PLANNING)
    if options.mesh is None and in_time and suits_importance(model, coldest, probing):
        yield "importance"
    if may_be_reducible(model):
        yield "mc-sat" if is_logic else "cutset"
        return
    if not is_on_lattice(model):
        yield "gibbs"
    if isinstance(model, Pairwise) or options.time_limit or model.size <= _MOST_TABLE_VARIABLES:
        yield "tempering"


def first_converged(
    methods: Iterable[str], run: Callable[[str, float], Marginals], deadline: Deadline
) -> Marginals:
    """Failing that, importance sampling if it has enough samples, or else the last that ran."""
    tried: list[Marginals] = []
    for method in methods:
        if tried and deadline.passed(_LAST_START):
            break
        share = _SHARE_OF_TIME if method == "importance" else 1.0
        tried.append(result := run(method, share * deadline.left()))
        if is_traced(result) or np.all(result.converged) or result.stopped_by == "interrupt":
            return result

    def merit(result: Marginals) -> tuple[bool, bool]:
        enough = np.min(result.effective_sample_size) >= FEWEST_EFFECTIVE_SAMPLES
        return result.method == "importance" and bool(enough), bool(np.min(result.sweeps) > 0)

    return max(reversed(tried), key=merit)
