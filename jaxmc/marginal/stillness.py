"""Whether a variable that never moved is held by its own factors, or only by its neighbours."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxmc.marginal.estimator import Estimator
from jaxmc.marginal.frequencies import Frequencies
from jaxmc.models import Model
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import array_module, is_traced

# A state whose odds cannot rise above this, whatever the neighbours do, hardly matters.
_NEGLIGIBLE_LOG_ODDS = np.log(0.01)


def suspiciously_still(
    estimator: Estimator, betas: Any, counts: Frequencies, converged: Bool[Any, "*betas"]
) -> Bool[Any, "*betas"]:
    """Only a run that is otherwise `converged` is examined. Traced tables prove nothing."""
    model, possible = estimator.model, estimator.possible
    xp = array_module(counts, model, betas)
    shares = xp.asarray(counts.mean)
    if shares.shape[-1] < model.max_states:
        shares = xp.concatenate([1 - shares, shares], axis=-1)
    constant = (xp.asarray(counts.variance) == 0).all(axis=-1, keepdims=True)
    held = (constant & (shares == 1))[..., estimator.orbits.index, :]
    held &= xp.broadcast_to(possible.sum(axis=-1, keepdims=True) > 1, held.shape)
    still = held.any(axis=(-2, -1)) & xp.asarray(converged)
    if is_traced(still):
        return still
    still = np.array(still)
    for place, beta in np.ndenumerate(betas):
        with contextlib.suppress(IntractableError):
            still[place] = still[place] and _could_move(model, beta, held[place], possible)
    return still


def _could_move(
    model: Model, beta: float, held: Bool[Any, "variables states"], possible: Bool[Any, "..."]
) -> bool:
    """Whether the others could give another possible state a chance, for a variable `held` at one.

    Each factor is granted whatever favours that state most, so a False is a proof.
    """
    factors = model.factors().tempered(beta)
    state, is_still = held.argmax(axis=1), held.any(axis=1)
    log_odds = np.where(possible & ~held, 0.0, -np.inf)
    for scopes, tables in factors.blocks:
        for place, variables in enumerate(scopes.T):
            rows = np.flatnonzero(is_still[variables])
            if not rows.size:
                continue
            by_state = np.moveaxis(tables[rows], place + 1, 1)
            by_state = by_state.reshape(len(rows), by_state.shape[1], -1)
            own = by_state[np.arange(len(rows)), state[variables[rows]]][:, None]
            # Where the others forbid the state that it holds, they force a move.
            gains = np.subtract(by_state, own, out=by_state.copy(), where=by_state > -np.inf)
            bounded = np.nan_to_num(gains.max(axis=2), posinf=1e200, neginf=-1e250)
            np.add.at(log_odds[:, : bounded.shape[1]], variables[rows], bounded)
    return bool((log_odds[is_still] > _NEGLIGIBLE_LOG_ODDS).any())
