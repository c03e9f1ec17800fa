"""Factor graphs with any cardinalities, any arity and exact zeros: -E = sum of log tables.

The voting model of De Sa, Zhang, Olukotun and Ré is built here too, as one such graph.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmc.models.base import Model
from jaxmc.models.evidence import EvidenceLike
from jaxmc.models.factors import FactorBlock, WeightedEvents, merge_blocks
from jaxmc.support import checks
from jaxmc.support.pytree import AnyArray, StaticArray, Tree, array_module, static

_MOST_VOTERS = 20


@dataclasses.dataclass(frozen=True)
class Scopes:
    """The variables' cardinalities, and the scopes of each block of equally shaped tables."""

    cardinalities: StaticArray
    blocks: tuple[StaticArray, ...]


class FactorGraph(Model):
    """E = -sum of log tables. An entry of -inf forbids a configuration at every beta."""

    structure: Scopes = static()
    log_tables: tuple[AnyArray, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cardinalities.shape

    @property
    def cardinalities(self) -> np.ndarray:
        return self.structure.cardinalities.array

    def factor_blocks(self) -> tuple[FactorBlock, ...]:
        pairs = zip(self.structure.blocks, self.log_tables, strict=True)
        return tuple(FactorBlock(scopes.array, tables) for scopes, tables in pairs)

    def describe(self) -> str:
        factors = sum(len(scopes.array) for scopes in self.structure.blocks)
        return f"factor graph of {self.size} variables and {factors} factors"

    def _energy(self, spins: Int[Array, " variables"]) -> Float[Array, ""]:
        states = spins.astype(jnp.int32)
        total = jnp.zeros(())
        for scopes, tables in self.factor_blocks():
            total -= jnp.asarray(tables)[(np.arange(len(scopes)), *states[scopes.T])].sum()
        return total

    def _learnable(self) -> Model:
        # A subclass gives its tables a meaning that free entries would not keep.
        return self if type(self) is FactorGraph else super()._learnable()

    def _parameters(self) -> dict[str, Tree]:
        return {"log_tables": self.log_tables}

    def _parameter_terms(self, entries: dict[str, Tree]) -> Iterator[WeightedEvents]:
        blocks = list(map(WeightedEvents.of_tables, self.scopes(), entries["log_tables"]))
        # Reordering a scope can change its table's shape, so blocks of one arity go together.
        for arity in {block.variables.shape[1] for block in blocks}:
            alike = [block for block in blocks if block.variables.shape[1] == arity]
            yield WeightedEvents(*map(np.concatenate, zip(*alike, strict=True)))


def factor_graph(
    cardinalities: ArrayLike,
    factors: Iterable[tuple[Any, Any]],
    *,
    evidence: EvidenceLike = None,
) -> FactorGraph:
    """Build the model whose probability at beta = 1 is proportional to its factors' product.

    Args:
        cardinalities: the number of states of each variable.
        factors: `(scope, log_table)` pairs. The table has one axis for each variable of the scope,
            in that order, and -inf for an exact zero. One pair can stand for many factors: scopes
            of shape (factors, arity), with one shared table or a stack of tables.
        evidence: the observed variables, as `{variable: state}`.

    >>> clause = np.array([[-np.inf, 0.0], [0.0, 0.0]])
    >>> factor_graph([2, 2], [((0, 1), clause)]).energy([[0, 0], [0, 1]]).tolist()
    [inf, 0.0]
    """
    sizes = checks.integer_array("cardinalities", cardinalities)
    if sizes.ndim != 1 or not sizes.size:
        raise ValueError(f"cardinalities must be a non-empty vector, got shape {sizes.shape}")
    for extreme in (sizes.min(), sizes.max()):
        checks.integer("each of cardinalities", extreme)
    blocks = merge_blocks(
        _checked_block(f"factors[{number}]", factor, sizes) for number, factor in enumerate(factors)
    )
    structure = Scopes(StaticArray(sizes), tuple(StaticArray(block.scopes) for block in blocks))
    model = FactorGraph(None, structure, tuple(block.log_tables for block in blocks))
    return model.with_evidence(evidence)


def _checked_block(name: str, factor: object, cardinalities: np.ndarray) -> FactorBlock:
    if not isinstance(factor, tuple | list) or len(factor) != 2:
        raise TypeError(f"{name} must be a (scope, log_table) pair, got {type(factor).__name__}")
    given = checks.index_array(f"the scope of {name}", factor[0], len(cardinalities))
    if given.ndim > 2:
        raise ValueError(
            f"the scope of {name} must have shape (arity,) or (factors, arity), got {given.shape}"
        )
    scopes = np.atleast_2d(given)
    tables = checks.real_array(f"the log table of {name}", factor[1], allow_minus_infinity=True)
    if not len(scopes):
        return FactorBlock(scopes, tables)
    repeats = (np.diff(np.sort(scopes, axis=1), axis=1) == 0).any(axis=1)
    if repeats.any():
        raise ValueError(
            f"the scope of {name} must name each variable once, got {scopes[repeats][0].tolist()}"
        )
    shapes = cardinalities[scopes]
    if (shapes != shapes[0]).any():
        raise ValueError(f"the scopes of {name} must all have the same cardinalities")
    shape = tuple(shapes[0].tolist())
    meanings = {shape: "the cardinalities of its scope"}
    if given.ndim == 2:
        meanings[len(scopes), *shape] = "one table for each scope"
    checks.shape_among(f"the log table of {name}", tables, meanings)
    return FactorBlock(scopes, array_module(tables).broadcast_to(tables, (len(scopes), *shape)))


def voting(
    weight: ArrayLike,
    true_weights: ArrayLike,
    false_weights: ArrayLike,
    *,
    evidence: EvidenceLike = None,
) -> FactorGraph:
    """Build the model E = w Q (max T - max F) + sum w_T T + sum w_F F, for voters in {0, 1}.

    Variable 0 is the query Q, whose states 0 and 1 stand for -1 and +1. The voters T follow it,
    then the voters F. Each side is one table, so it may have at most 20 voters.

    Args:
        weight: w, the effect of any one vote on the query.
        true_weights: one weight for each voter T.
        false_weights: one weight for each voter F.
        evidence: the observed variables, as `{variable: state}`.

    >>> float(voting(2.0, [0.5], [0.25]).energy([0, 1, 0]))
    -1.5
    """
    vote_weight = checks.real_array("weight", weight)
    checks.shape_among("weight", vote_weight, {(): "one number"})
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
        factors.append(
            ([0, *voters], -sign * vote_weight * np.multiply.outer([-1.0, 1.0], any_vote))
        )
        factors.append((voters[:, None], -weights[:, None] * np.array([[0.0, 1.0]])))
        first += len(voters)
    return factor_graph(np.full(first, 2), factors, evidence=evidence)
