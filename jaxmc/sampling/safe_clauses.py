"""The safe-state test of irreducibility, on hard formulas rather than tables."""

import numpy as np
from jaxtyping import Bool, Int

from jaxmc.models.logic.clauses import HARD, Indicators
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.support.pytree import is_traced

# Stopping early only leaves more states possible, which makes the test stricter.
_MOST_PROPAGATIONS = 32

Literals = Int[np.ndarray, "formulas clauses width"]


def has_safe_states(model: MarkovLogic) -> bool:
    """Whether each variable has a state that it can move to without breaking any hard formula."""
    hard = [
        (block.literals.array[block.sources.array == HARD], block.negated)
        for block in model.structure.blocks
        if (block.sources.array == HARD).any()
    ]
    if not hard:
        return True
    indicators = Indicators(model.cardinalities)
    possible = _propagate(model, indicators, [each for each, negated in hard if not negated])
    sure = indicators.sure_literals(possible)
    safe = possible.copy()
    for literals, negated in hard:
        named = literals[~sure[literals].any(axis=2)]
        # A move may only make a clause truer, or falser if the formula is negated. So the safe
        # state makes each of the variable's literals true, or each false.
        _keep_states_of(indicators, safe, named[~sure[named ^ 1]] ^ negated)
    return bool(np.isin(indicators.without_state(safe), model.observed).all())


def _propagate(
    model: MarkovLogic, indicators: Indicators, blocks: list[Literals]
) -> Bool[np.ndarray, " indicators"]:
    """The states that the evidence and unit propagation leave."""
    possible = indicators.variable >= 0
    if not is_traced(model.evidence):
        _keep_states_of(
            indicators, possible, indicators.literal(model.observed, model.observed_states)
        )
    for _ in range(_MOST_PROPAGATIONS):
        before, sure = possible.sum(), indicators.sure_literals(possible)
        for literals in blocks:
            still_open = ~sure[literals ^ 1]
            forced = literals[still_open & (still_open.sum(axis=2, keepdims=True) == 1)]
            _keep_states_of(indicators, possible, forced[forced > 1])
        if possible.sum() == before:
            break
    return possible


def _keep_states_of(indicators: Indicators, states: np.ndarray, literals: np.ndarray) -> None:
    marked = np.zeros(2 * len(states), bool)
    marked[literals] = True
    indicators.enforce(marked, states)
