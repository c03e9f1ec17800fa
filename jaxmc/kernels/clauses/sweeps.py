"""Sweeps over the tiles of one word of 32 chains."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from jaxmc.kernels.clauses import lanes
from jaxmc.kernels.clauses.layout import Layout, Tiles
from jaxmc.kernels.clauses.tallies import scores
from jaxmc.kernels.conditionals import VIOLATION_PENALTY, categorical
from jaxmc.kernels.random_bits import site_words, uniform
from jaxmc.kernels.tiles import sweep_tiles

Words = UInt32[Array, " rows"]
LaneKeys = UInt32[Array, "2 lanes"]
Logits = Callable[[Words, Tiles], Float[Array, "states places lanes"]]


def heat_bath(beta: Float[Array, " lanes"]) -> Logits:
    """Where every state breaks a hard formula, those that break fewer are preferred."""

    def logits(state: Words, tile: Tiles) -> Array:
        soft, violations = tile_scores(tile, state)
        tempered = beta[None, None] * soft
        if not any(tally.kind.may_be_hard for tally in tile.tallies):
            return tempered
        stranded = ((violations > 0) | ~_exists(tile)).all(axis=0, keepdims=True)
        allowed = jnp.where(violations > 0, -jnp.inf, tempered)
        return jnp.where(stranded, -VIOLATION_PENALTY * violations, allowed)

    return logits


def tile_scores(tile: Tiles, state: Words, active: Array | None = None) -> tuple[Array, Array]:
    return scores(tile.tallies, state, (tile.states, len(tile.variables)), active)


def sweep_word(
    layout: Layout,
    logits: Logits,
    keys: LaneKeys,
    stream: Any,
    state: Words,
    free: Words | None = None,
    reverse: bool = False,
) -> Words:
    """Draw each variable in turn from the softmax of its `logits`, in the lanes that are `free`."""

    def update(state: Words, tile: Tiles) -> Words:
        found = jnp.where(_exists(tile), logits(state, tile), -jnp.inf)
        sites = tile.variables.astype(jnp.uint32)[:, None]
        noise = uniform(site_words(keys[:, None], sites, stream)[0])
        chosen = categorical(lambda candidate: found[candidate], tile.states, noise)
        taken = lanes.pack(chosen[None] == _candidates(tile))
        drawn = jnp.stack([taken, ~taken]).reshape(-1)
        return drawn if free is None else lanes.select(tile.read(free), drawn, tile.read(state))

    return for_each_tile(layout, update, state, reverse)


def for_each_tile(
    layout: Layout, update: Callable[[Words, Tiles], Words], state: Words, reverse: bool = False
) -> Words:
    def step(state: Words, tile: Tiles) -> tuple[Words, None]:
        return update(state, tile), None

    for stage in layout.stages[:: -1 if reverse else 1]:
        state, _ = sweep_tiles(step, state, stage.first_row, stage.rows, stage, reverse)
    return state


def _candidates(tile: Tiles) -> Array:
    return jnp.arange(tile.states, dtype=jnp.int32)[:, None, None]


def _exists(tile: Tiles) -> Bool[Array, "states places 1"]:
    return _candidates(tile) < tile.cardinalities[None, :, None]
