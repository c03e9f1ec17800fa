"""Any model as weighted formulas: E = offset + the weights of the formulas that are false."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.models import Model
from jaxmc.models.logic.clauses import HARD, GroundFormulas, Indicators
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import StaticArray

MOST_LITERALS = 2**28


class Form(NamedTuple):
    """The structure. Only the weights say which formulas of `may_be_hard` must hold."""

    cardinalities: StaticArray
    observed: StaticArray
    soft: tuple[GroundFormulas, ...]
    may_be_hard: tuple[GroundFormulas, ...]


class Weights(NamedTuple):
    """By source. A hard formula has 1 in `hard` and 0 in `soft`."""

    soft: Float[Array, " sources"]
    hard: Float[Array, " sources"]
    offset: Float[Array, ""]


def form_of(model: Model) -> Form:
    variables = StaticArray(model.cardinalities), StaticArray(model.observed)
    if isinstance(model, MarkovLogic):
        return Form(*variables, _select(model, hard=False), _select(model, hard=True))
    if isinstance(model, Pairwise):
        return Form(*variables, soft=_table_entries(model), may_be_hard=())
    return Form(*variables, soft=(), may_be_hard=_table_entries(model))


def weights_of(model: Model) -> Weights:
    return _formula_weights(model) if isinstance(model, MarkovLogic) else _table_weights(model)


def _formula_weights(model: MarkovLogic) -> Weights:
    sources = len(model.formulas) + 1
    groundings = np.zeros(sources)
    for block in model.structure.blocks:
        groundings += np.bincount(block.sources.array % sources, minlength=sources)
    soft = jnp.append(jnp.asarray(model.weights, float), 0)
    offset = -jnp.sum(soft * groundings) - model.constant()
    return Weights(soft, jnp.zeros(sources).at[-1].set(1), offset)


def _table_weights(model: Model) -> Weights:
    """Each entry costs what it lacks of its table's largest."""
    soft, hard, offset = [jnp.zeros(0)], [jnp.zeros(0)], jnp.zeros(())
    for scopes, log_tables in model.factor_blocks():
        tables = jnp.reshape(log_tables, (len(scopes), math.prod(log_tables.shape[1:])))
        best = tables.max(axis=1, keepdims=True)
        offset -= best.sum()
        if scopes.shape[1]:
            # No formula of a pairwise model may be hard, so a traced -inf must spoil its energy.
            forbidden = (tables == -jnp.inf) & (not isinstance(model, Pairwise))
            soft.append(jnp.where(forbidden, 0, best - tables).reshape(-1))
            hard.append(forbidden.reshape(-1).astype(float))
    return Weights(jnp.concatenate(soft), jnp.concatenate(hard), offset)


def require_size(literals: int) -> None:
    if literals > MOST_LITERALS:
        raise IntractableError(
            f"sampling this model by its clauses needs {literals:.3g} literals (each formula once "
            "for every state of each of its variables), and the limit is 2^28"
        )


def _select(model: MarkovLogic, hard: bool) -> tuple[GroundFormulas, ...]:
    """The hard or the soft formulas. The hard ones share a last source."""
    blocks = []
    for block in model.structure.blocks:
        chosen = (block.sources.array == HARD) == hard
        if chosen.all() and not hard:
            blocks.append(block)
        elif chosen.any():
            sources = block.sources.array[chosen] % (len(model.formulas) + 1)
            literals = StaticArray(block.literals.array[chosen])
            blocks.append(GroundFormulas(literals, StaticArray(sources), block.negated))
    return tuple(blocks)


def _table_entries(model: Model) -> tuple[GroundFormulas, ...]:
    """For each entry of each table, the clause that says: the scope is not in these states."""
    tables: list[Any] = [scopes for scopes in model.scopes() if scopes.size]
    shapes = [model.cardinalities[scopes[0]].tolist() for scopes in tables]
    require_size(sum(s.size * math.prod(shape) for s, shape in zip(tables, shapes, strict=True)))
    indicators, blocks, sources = Indicators(model.cardinalities), [], 0
    for scopes, shape in zip(tables, shapes, strict=True):
        states = np.indices(shape).reshape(len(shape), -1).T
        literals = indicators.literal(scopes[:, None], states[None], negated=True)
        literals = literals.reshape(-1, 1, len(shape))
        numbers = sources + np.arange(len(literals))
        blocks.append(GroundFormulas(StaticArray(literals), StaticArray(numbers)))
        sources += len(literals)
    return tuple(blocks)
