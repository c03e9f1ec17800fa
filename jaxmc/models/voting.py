"""The logical voting model of De Sa, Zhang, Olukotun and Ré."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxmc.models.evidence import EvidenceLike
from jaxmc.models.factor_graph import FactorGraph, factor_graph
from jaxmc.support import checks

_MOST_VOTERS = 20


def voting(
    weight: ArrayLike,
    true_weights: ArrayLike,
    false_weights: ArrayLike,
    *,
    evidence: EvidenceLike = None,
) -> FactorGraph:
    """E = w Q (max T - max F) + sum w_T T + sum w_F F, for voters T and F in {0, 1}.

    Variable 0 is the query Q, whose states 0 and 1 stand for -1 and +1. The voters T follow it,
    then the voters F. Each side is one table, so it may have at most 20 voters.

    Args:
        weight: w, the pull of any one vote on the query.
        true_weights: one weight for each voter T.
        false_weights: one weight for each voter F.
        evidence: variables held fixed, as `{variable: state}`.

    >>> float(voting(2.0, [0.5], [0.25]).energy([0, 1, 0]))
    -1.5
    """
    pull = checks.real_array("weight", weight)
    checks.shape_among("weight", pull, {(): "one number"})
    factors: list[tuple[Any, Any]] = []
    first = 1
    for name, given, sign in (
        ("true_weights", true_weights, 1),
        ("false_weights", false_weights, -1),
    ):
        weights = checks.real_array(name, given)
        if weights.ndim != 1 or not 1 <= len(weights) <= _MOST_VOTERS:
            raise ValueError(
                f"{name} must be a vector of 1 to {_MOST_VOTERS} weights, got shape {weights.shape}"
            )
        voters = first + np.arange(len(weights))
        any_vote = (np.arange(2 ** len(voters)) > 0).reshape((2,) * len(voters))
        factors.append(([0, *voters], -sign * pull * np.multiply.outer([-1.0, 1.0], any_vote)))
        factors.append((voters[:, None], -weights[:, None] * np.array([[0.0, 1.0]])))
        first += len(voters)
    return factor_graph(np.full(first, 2), factors, evidence=evidence)
