"""Sufficient tests that a sampler can reach every allowed configuration."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmc.models import FactorGraph, Factors, Model
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.sampling.safe_clauses import has_safe_states
from jaxmc.support.pytree import is_traced

# Stopping early rules out less, and keeps a long chain of constraints from taking quadratic time.
_MOST_ROUNDS = 1000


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


def knots_of(model: Model) -> np.ndarray:
    """A label for each set of variables that zeros tie together and that has no safe states.

    Other variables get -1. The allowed configurations are a product over these sets, so a sampler
    that redraws each as a whole can reach them all. Traced tables may tie anything.
    """
    if not isinstance(model, FactorGraph | MarkovLogic):
        return np.full(model.size, -1)
    if is_traced(model):
        return np.zeros(model.size, int)
    factors, links = model.factors(), [np.zeros((2, 0), int)]
    for scopes, tables in factors.blocks:
        hard = scopes[(tables == -np.inf).reshape(len(scopes), -1).any(axis=1)]
        links.append(np.stack([hard[:, :-1].ravel(), hard[:, 1:].ravel()]))
    ends = tuple(np.concatenate(links, axis=1).astype(np.int32))
    graph = sparse.csr_array((np.ones(len(ends[0]), bool), ends), (model.size, model.size))
    labels = csgraph.connected_components(graph, directed=False)[1]
    unsafe = ~_safe_states(factors, supported_states(factors)).any(axis=1)
    return np.where(np.isin(labels, labels[unsafe]), labels, -1)


def supported_states(factors: Factors) -> np.ndarray:
    """(variables, states), less those that a factor rules out given the states that are left.

    This is arc consistency. A variable is left with none only if nothing is allowed.
    """
    possible = np.arange(factors.cardinalities.max()) < factors.cardinalities[:, None]
    hard = []
    for scopes, tables in factors.blocks:
        rows = (tables == -np.inf).reshape(len(scopes), -1).any(axis=1)
        if rows.any():
            hard.append(
                (scopes[rows], tables[rows] > -np.inf, _factors_of(scopes[rows], len(possible)))
            )
    # A round reads only the factors of variables that changed, so many rounds cost little.
    changed = np.arange(len(possible))
    for _ in range(_MOST_ROUNDS):
        narrowed = [changed[:0]]
        for scopes, allowed, factors_of in hard:
            if len(due := np.unique(factors_of[changed].indices)):
                left = _among(possible, scopes[due], allowed[due])
                for place, variables in enumerate(scopes[due].T):
                    supported = _by_state(left, place).any(axis=2)
                    states = possible[:, : supported.shape[1]]
                    narrowed.append(variables[(states[variables] & ~supported).any(axis=1)])
                    np.logical_and.at(states, variables, supported)
        if not len(changed := np.unique(np.concatenate(narrowed))):
            break
    return possible


def _factors_of(scopes: np.ndarray, variables: int) -> sparse.csr_array:
    """Mark, for each variable, the factors that it is in."""
    places = scopes.ravel(), np.repeat(np.arange(len(scopes)), scopes.shape[1])
    return sparse.csr_array((np.ones(scopes.size, bool), places), (variables, len(scopes)))


def _among(possible: np.ndarray, scopes: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Strike the entries that have a state that is not `possible` out of `allowed`."""
    for place in range(scopes.shape[1]):
        along = np.moveaxis(allowed, place + 1, -1)
        mask = possible[scopes[:, place], : along.shape[-1]]
        along &= mask.reshape(len(scopes), *(1,) * (scopes.shape[1] - 1), -1)
    return allowed


def _safe_states(factors: Factors, possible: np.ndarray) -> np.ndarray:
    safe = possible.copy()
    for scopes, tables in factors.blocks:
        allowed = _among(possible, scopes, tables > -np.inf)
        for place in range(scopes.shape[1]):
            by_state = _by_state(allowed, place)
            always = (by_state == by_state.any(axis=1, keepdims=True)).all(axis=2)
            np.logical_and.at(safe[:, : always.shape[1]], scopes[:, place], always)
    return safe


def _by_state(tables: np.ndarray, place: int) -> np.ndarray:
    """(factors, states of the variable at `place`, assignments of the rest)."""
    return np.moveaxis(tables, place + 1, 1).reshape(len(tables), tables.shape[place + 1], -1)
