"""Local conditionals of a Markov logic network, in time linear in its literals.

The logit of state s of variable i is the sum over formulas f of w_f (n_f(x_i = s) - n_f(x)), where
n_f counts the true groundings of f. It is -inf if a hard grounding that names i would be false. The
differences are whole numbers that do not depend on the weights, and no dense table is built.
"""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.models.conditionals import LocalConditionals
from jaxmc.models.logic.clauses import HARD, GroundFormulas, satisfying_states
from jaxmc.support.pytree import AnyArray, static

if TYPE_CHECKING:
    from jaxmc.models.logic.network import MarkovLogic

# Formulas are scanned in tiles of about this many entries a chain, which bounds the memory.
_TILE_ENTRIES = 2**13


class _Tiles(NamedTuple):
    """Ground formulas of one shape. A *place* is a position among all of a formula's literals."""

    variables: Int[AnyArray, "tiles formulas clauses width"]
    satisfies: Bool[AnyArray, "tiles formulas clauses width states"]
    first_places: Int[AnyArray, "tiles formulas places"] | None
    """Where each place's variable first appears in the formula; None for single clauses."""
    is_hard: Bool[AnyArray, "tiles formulas"]
    pairs: Int[AnyArray, "tiles formulas places"]
    """The (variable, weight) pair that each place counts towards."""


class ClauseConditionals(LocalConditionals):
    """Counts for each (variable, weight) pair that occurs. Hard formulas share the weight HARD."""

    weights: Float[AnyArray, " formulas"]
    blocks: tuple[_Tiles, ...]
    variable_of_pair: Int[AnyArray, " pairs"]
    source_of_pair: Int[AnyArray, " pairs"]
    negated: tuple[bool, ...] = static()
    shape: tuple[int, int] = static()
    """The numbers of states and of variables."""

    @classmethod
    def of(cls, model: "MarkovLogic") -> Self:
        """Cut the ground formulas into tiles, and number the (variable, weight) pairs."""
        blocks = [block for block in model.structure.blocks if len(block.sources.array)]
        tiles = [_tiled(block, model.cardinalities) for block in blocks]
        limit = (len(model.formulas) + 1) * (model.size + 1)
        codes, numbers = _renumbered([each.pairs for each in tiles], limit)
        source, variable = (np.array(np.divmod(codes, model.size + 1)) - 1).astype(np.int32)
        return cls(
            model.weights,
            tuple(each._replace(pairs=pairs) for each, pairs in zip(tiles, numbers, strict=True)),
            variable,
            source,
            tuple(block.negated for block in blocks),
            (model.max_states, model.size),
        )

    def with_parameters(self, model: "MarkovLogic") -> Self:  # type: ignore[override]
        return dataclasses.replace(self, weights=model.weights)

    def statistics(self, states: Int[Array, " variables"]) -> Float[Array, "pairs states"]:
        """Count how many more soft groundings would hold, and how many hard ones would fail."""
        chex.assert_shape(states, self.shape[1:])
        counts = jnp.zeros((len(self.source_of_pair), self.shape[0]), jnp.int32)
        for tiles, negated in zip(self.blocks, self.negated, strict=True):
            counts, _ = jax.lax.scan(functools.partial(_count, negated, states), counts, tiles)
        return counts.astype(float)

    def logits(self, statistics: Float[Array, "pairs states"]) -> Float[Array, "states variables"]:
        sources = self.source_of_pair[:, None]
        soft = jnp.append(self.weights, 0)[sources] * statistics
        terms = jnp.where((sources == HARD) & (statistics > 0), -jnp.inf, soft)
        # The pairs of variable -1, which collect the padding, are dropped here.
        return jax.ops.segment_sum(terms, self.variable_of_pair, self.shape[1]).T


def _count(negated: bool, states: Array, counts: Array, tile: _Tiles) -> tuple[Array, None]:
    """Add what each state of each variable would do to the formulas of one tile."""
    formulas, choices = len(tile.is_hard), tile.satisfies.shape[-1]
    current = jnp.where(tile.variables < 0, 0, states[tile.variables])
    is_true = (tile.satisfies & jax.nn.one_hot(current, choices, dtype=bool)).any(axis=-1)
    true_literals = is_true.sum(axis=-1, keepdims=True)
    false_now = true_literals == 0
    false_then = (true_literals == is_true)[..., None] & ~tile.satisfies
    change = (false_then.astype(jnp.int32) - false_now[..., None]).reshape(formulas, -1, choices)
    if tile.first_places is not None:
        rows = jnp.arange(formulas)[:, None]
        change = jnp.zeros_like(change).at[rows, tile.first_places].add(change)
    false_clauses = false_now.sum(axis=1, keepdims=True)
    holds_now, holds = (false_clauses == 0) ^ negated, (false_clauses + change == 0) ^ negated
    terms = jnp.where(tile.is_hard[:, None, None], ~holds, holds.astype(jnp.int32) - holds_now)
    return counts.at[tile.pairs, :choices].add(terms), None


def _tiled(block: GroundFormulas, cardinalities: np.ndarray) -> _Tiles:
    """Cut a block into tiles. Its pairs are codes that sort by weight, then by variable."""
    variables, satisfies = satisfying_states(block.literals.array, cardinalities)
    formulas, clauses, _ = variables.shape
    count = min(formulas, math.ceil(satisfies.size / _TILE_ENTRIES))
    each = math.ceil(formulas / count)

    def tiled(array: np.ndarray, filler: int) -> np.ndarray:
        spare = np.full((count * each - formulas, *array.shape[1:]), filler, array.dtype)
        return np.concatenate([array, spare]).reshape(count, each, *array.shape[1:])

    counted, first_places, source = variables.reshape(formulas, -1), None, block.sources.array
    if clauses > 1:
        first = _first_places(counted)
        counted = np.where(first == np.arange(first.shape[1]), counted, -1)
        first_places = tiled(first, 0)
    codes = (source[:, None].astype(np.int64) + 1) * (len(cardinalities) + 1) + counted + 1
    is_hard = tiled(source == HARD, 0)
    return _Tiles(tiled(variables, -1), tiled(satisfies, 0), first_places, is_hard, tiled(codes, 0))


def _first_places(
    variables: Int[np.ndarray, "formulas places"],
) -> Int[np.ndarray, "formulas places"]:
    formulas, places = variables.shape
    codes = np.arange(formulas, dtype=np.int64)[:, None] << 32 | (variables + 1)
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return (first % places)[inverse].reshape(formulas, places).astype(np.int32)


def _renumbered(codes: list[AnyArray], limit: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the distinct codes, all below `limit`, and each given code's rank among them."""
    flat = np.concatenate([np.zeros(0, np.int64), *(each.ravel() for each in codes)])
    if limit > 4 * len(flat):
        distinct, ranks = np.unique(flat, return_inverse=True)
    else:  # Counting is far quicker than sorting.
        occurs = np.bincount(flat, minlength=limit) > 0
        distinct, ranks = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[flat]
    parts = np.split(ranks.astype(np.int32), np.cumsum([each.size for each in codes], dtype=int))
    return distinct, [part.reshape(each.shape) for part, each in zip(parts, codes, strict=False)]
