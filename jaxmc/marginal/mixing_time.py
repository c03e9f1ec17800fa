"""The exact mixing time of a small reversible chain."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxmc.support.errors import IntractableError

MOST_STATES = 2**11
_MOST_DOUBLINGS = 50


def is_irreducible(transitions: Any) -> bool:
    return csgraph.connected_components(transitions > 0, connection="strong")[0] == 1


def mixing_time(transitions: Any, stationary: np.ndarray, epsilon: float) -> float:
    """The worst start's distance never grows, so square the matrix and then bisect."""
    if not is_irreducible(transitions):
        return math.inf
    if len(stationary) > MOST_STATES:
        raise IntractableError(
            f"a mixing time needs a chain of at most {MOST_STATES} states, got {len(stationary)}"
        )

    def mixed(power: np.ndarray) -> bool:
        return np.abs(power - stationary).sum(axis=1).max() / 2 <= epsilon

    unmixed, steps = np.eye(len(stationary)), 0
    if mixed(unmixed):
        return 0
    powers = [scipy.sparse.csr_array(transitions).toarray()]
    while not mixed(powers[-1]):
        if len(powers) > _MOST_DOUBLINGS:
            raise IntractableError(
                f"the chain is irreducible, but not within epsilon={epsilon:g} after "
                f"2^{_MOST_DOUBLINGS} steps, as far as float64 can tell"
            )
        powers.append(_product(powers[-1], powers[-1]))
    for doublings, power in reversed(list(enumerate(powers[:-1]))):
        if not mixed(further := _product(unmixed, power)):
            unmixed, steps = further, steps + 2**doublings
    return steps + 1


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Rows are renormalised, since each squaring would double the error in their sums."""
    with np.errstate(under="ignore"):
        product = first @ second
        return product / product.sum(axis=1, keepdims=True)
