"""The distribution of each variable given all the others, for every variable at once."""

from typing import Any

from jaxmc.marginal.conditionals.base import Conditionals
from jaxmc.marginal.conditionals.clauses import ClauseConditionals
from jaxmc.marginal.conditionals.cutset import CutsetConditionals
from jaxmc.marginal.conditionals.pairwise import PairwiseConditionals
from jaxmc.marginal.conditionals.tables import TableConditionals
from jaxmc.models import MarkovLogic, Model
from jaxmc.models.pairwise import Pairwise
from jaxmc.montecarlo.cutset import CutsetGibbs, flat_entries
from jaxmc.support.pytree import with_fresh_views

__all__ = ["Conditionals", "conditionals_of"]


def conditionals_of(model: Model, kernel: Any = None) -> Conditionals:
    """Given only the cutset, where the kernel has one."""
    model = with_fresh_views(model)
    if isinstance(kernel, CutsetGibbs) and kernel.rest is not None:
        return CutsetConditionals(conditionals_of(model), kernel.rest, flat_entries(model))
    if isinstance(model, Pairwise):
        return PairwiseConditionals(model)
    if isinstance(model, MarkovLogic):
        return ClauseConditionals.of(model)
    return TableConditionals.of(model)
