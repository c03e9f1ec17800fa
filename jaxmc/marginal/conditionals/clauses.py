"""Conditionals of a Markov logic network, in time linear in its literals and with no tables."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.marginal.conditionals.base import Conditionals
from jaxmc.models import MarkovLogic
from jaxmc.models.logic.clauses import HARD, GroundFormulas, Indicators
from jaxmc.support.pytree import static

# Formulas are scanned in tiles of about this many entries a chain, which bounds the memory.
_TILE_ENTRIES = 2**13


class Tiles(NamedTuple):
    """Ground formulas of one shape. A variable's *leader* is its first place in the formula."""

    variables: Int[Any, "tiles formulas clauses width"]
    satisfies: Bool[Any, "tiles formulas clauses width states"]
    leaders: Int[Any, "tiles formulas places"] | None
    sources: Int[Any, "tiles formulas"]


class ClauseConditionals(Conditionals):
    weights: Float[Any, " formulas"]
    blocks: tuple[Tiles, ...]
    negated: tuple[bool, ...] = static()
    states: int = static()

    @classmethod
    def of(cls, model: MarkovLogic) -> Self:
        blocks = [block for block in model.structure.blocks if len(block.sources.array)]
        tiles = tuple(_tiled(block, model.cardinalities) for block in blocks)
        return cls(model.weights, tiles, tuple(each.negated for each in blocks), model.max_states)

    def log_weights(self, states: Int[Array, " variables"]) -> Float[Array, "variables states"]:
        weights = jnp.append(self.weights, 0)
        # The last row takes what belongs to no variable.
        total = jnp.zeros((len(states) + 1, self.states))
        for tiles, negated in zip(self.blocks, self.negated, strict=True):

            def add(total: Array, tile: Tiles, negated: bool = negated) -> tuple[Array, None]:
                variables, terms = _terms(tile, negated, weights, states)
                return total.at[variables, : terms.shape[-1]].add(terms), None

            total, _ = jax.lax.scan(add, total, tiles)
        return total[:-1]


def satisfying_states(
    literals: Int[np.ndarray, "*clauses width"], cardinalities: np.ndarray
) -> tuple[Int[np.ndarray, "*clauses width"], Bool[np.ndarray, "*clauses width states"]]:
    """Each clause's distinct variables, padded with -1, and which of their states satisfy it."""
    indicators, literals = Indicators(cardinalities), np.sort(literals, axis=-1)
    variables = indicators.variables_in(literals)
    states = np.arange(cardinalities[variables[variables >= 0]].max(initial=1))
    satisfies = (indicators.state[literals >> 1, None] == states) ^ (literals & 1 > 0)[..., None]
    repeated = np.diff(variables, axis=-1, prepend=np.int32(-2)) == 0
    if repeated.any():
        firsts = np.flatnonzero(~repeated)
        satisfies[~repeated] = np.logical_or.reduceat(satisfies.reshape(-1, len(states)), firsts)
        variables[repeated], satisfies[repeated] = -1, False
    return variables, satisfies


def _terms(tile: Tiles, negated: bool, weights: Array, states: Array) -> tuple[Array, Array]:
    """For each place of each formula, its variable and what each state would add to -E."""
    formulas, choices = len(tile.sources), tile.satisfies.shape[-1]
    current = jnp.where(tile.variables < 0, 0, states[tile.variables])
    supports = (tile.satisfies & jax.nn.one_hot(current, choices, dtype=bool)).any(axis=-1)
    supporters = supports.sum(axis=-1, keepdims=True)
    false_now = supporters == 0
    false_then = (supporters == supports)[..., None] & ~tile.satisfies
    change = (false_then.astype(jnp.int32) - false_now[..., None]).reshape(formulas, -1, choices)
    variables = tile.variables.reshape(formulas, -1)
    if tile.leaders is not None:
        change = jnp.zeros_like(change).at[jnp.arange(formulas)[:, None], tile.leaders].add(change)
        variables = jnp.where(tile.leaders == jnp.arange(variables.shape[1])[None], variables, -1)
    false_clauses, sources = false_now.sum(axis=1, keepdims=True), tile.sources[:, None, None]
    holds_now, holds = (false_clauses == 0) ^ negated, (false_clauses + change == 0) ^ negated
    # Relative to the present state most terms are zero, so long sums lose no digits.
    soft = weights[sources] * (holds.astype(jnp.int32) - holds_now)
    return variables, jnp.where((sources == HARD) & ~holds, -jnp.inf, soft)


def _tiled(block: GroundFormulas, cardinalities: np.ndarray) -> Tiles:
    variables, satisfies = satisfying_states(block.literals.array, cardinalities)
    formulas, clauses, _ = variables.shape
    count = min(formulas, math.ceil(satisfies.size / _TILE_ENTRIES))
    each = math.ceil(formulas / count)

    def tiled(array: np.ndarray, filler: int) -> np.ndarray:
        spare = np.full((count * each - formulas, *array.shape[1:]), filler, array.dtype)
        return np.concatenate([array, spare]).reshape(count, each, *array.shape[1:])

    leaders = tiled(_leaders(variables.reshape(formulas, -1)), 0) if clauses > 1 else None
    return Tiles(tiled(variables, -1), tiled(satisfies, 0), leaders, tiled(block.sources.array, 0))


def _leaders(variables: Int[np.ndarray, "formulas places"]) -> Int[np.ndarray, "formulas places"]:
    formulas, places = variables.shape
    codes = np.arange(formulas, dtype=np.int64)[:, None] << 32 | (variables + 1)
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return (first % places)[inverse].reshape(formulas, places).astype(np.int32)
