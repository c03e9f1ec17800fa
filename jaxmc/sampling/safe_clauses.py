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
    sure = _sure_literals(indicators, possible)
    safe = possible.copy()
    for literals, negated in hard:
        named = literals[~sure[literals].any(axis=2)]
        # A move may only make a clause truer, or falser if the formula is negated. So the safe
        # state makes each of the variable's literals true, or each false.
        _keep_states_of(indicators, safe, named[~sure[named ^ 1]] ^ negated)
    has_safe = _per_variable(indicators, safe) > 0
    has_safe[model.observed] = True
    return bool(has_safe.all())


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
        before, sure = possible.sum(), _sure_literals(indicators, possible)
        for literals in blocks:
            still_open = ~sure[literals ^ 1]
            forced = literals[still_open & (still_open.sum(axis=2, keepdims=True) == 1)]
            _keep_states_of(indicators, possible, forced[forced > 1])
        if possible.sum() == before:
            break
    return possible


def _sure_literals(indicators: Indicators, possible: np.ndarray) -> Bool[np.ndarray, " literals"]:
    alone = np.append(_per_variable(indicators, possible) == 1, False)[indicators.variable]
    return np.stack([possible & alone, ~possible], axis=1).reshape(-1)


def _keep_states_of(indicators: Indicators, states: np.ndarray, literals: np.ndarray) -> None:
    """Strike from `states` those in which any of these literals is false."""
    states[literals[literals & 1 == 1] >> 1] = False
    demanded = np.zeros_like(states)
    demanded[literals[literals & 1 == 0] >> 1] = True
    states &= np.append(_per_variable(indicators, demanded), 0)[indicators.variable] == demanded


def _per_variable(indicators: Indicators, marked: np.ndarray) -> np.ndarray:
    return np.bincount(indicators.variable[marked], minlength=len(indicators.first))
