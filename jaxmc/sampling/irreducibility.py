"""A sufficient test that single-site updates can reach every allowed configuration."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.models import FactorGraph, Factors, Model
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.sampling.safe_clauses import has_safe_states
from jaxmc.support.pytree import is_traced


def may_be_reducible(model: Model) -> Any:
    """False if each variable has a safe state: one it can always move to without meeting a zero.

    Every allowed configuration is then joined to the one of all safe states. Traced tables cannot
    be searched, so there any zero raises the doubt.
    """
    if isinstance(model, MarkovLogic):
        return not has_safe_states(model)
    if not isinstance(model, FactorGraph):
        return False
    if is_traced(model):
        return jnp.asarray([False, *(jnp.any(t == -jnp.inf) for t in model.log_tables)]).any()
    if all(np.isfinite(tables).all() for tables in model.log_tables):
        return False
    factors = model.factors()
    return not _safe_states(factors, supported_states(factors)).any(axis=1).all()


def supported_states(factors: Factors) -> np.ndarray:
    """(variables, states), less the states that one factor alone rules out."""
    possible = np.arange(factors.cardinalities.max()) < factors.cardinalities[:, None]
    for scopes, tables in factors.blocks:
        for place in range(scopes.shape[1]):
            supported = _by_state(tables > -np.inf, place).any(axis=2)
            np.logical_and.at(possible[:, : supported.shape[1]], scopes[:, place], supported)
    return possible


def _safe_states(factors: Factors, possible: np.ndarray) -> np.ndarray:
    safe = possible.copy()
    for scopes, tables in factors.blocks:
        allowed = tables > -np.inf
        for place in range(scopes.shape[1]):
            along = np.moveaxis(allowed, place + 1, -1)
            mask = possible[scopes[:, place], : along.shape[-1]]
            along &= mask.reshape(len(scopes), *(1,) * (scopes.shape[1] - 1), -1)
        for place in range(scopes.shape[1]):
            by_state = _by_state(allowed, place)
            always = (by_state == by_state.any(axis=1, keepdims=True)).all(axis=2)
            np.logical_and.at(safe[:, : always.shape[1]], scopes[:, place], always)
    return safe


def _by_state(tables: np.ndarray, place: int) -> np.ndarray:
    """(factors, states of the variable at `place`, assignments of the rest)."""
    return np.moveaxis(tables, place + 1, 1).reshape(len(tables), tables.shape[place + 1], -1)
