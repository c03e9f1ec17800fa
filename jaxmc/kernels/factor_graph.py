"""Graph-coloured Gibbs sampling of any model, through its factor tables."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.colouring import colour_graph, interaction_graph
from jaxmc.kernels.conditionals import MOST_UNROLLED_STATES, VIOLATION_PENALTY, categorical
from jaxmc.kernels.random_bits import key_words, site_words, uniform
from jaxmc.kernels.tiles import gather_rows, incidence_tables, sweep_tiles, tile_variables
from jaxmc.models import Model
from jaxmc.support import checks
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import StaticArray, static


class _Incidences(NamedTuple):
    """Where a variable's factor lies in the flat table, and the factor's other variables."""

    start: Any
    stride: Any
    others: Any
    other_strides: Any


class _Tiles(NamedTuple):
    """(tiles, rows) variables and cardinalities; (tiles, degree, rows, ...) incidences."""

    variables: Any
    cardinalities: Any
    incidences: _Incidences


class FactorGraphGibbs(Kernel):
    """For any model. A chain inside the support never leaves it; one outside searches for it."""

    first_rows: tuple[int, ...] = static()
    stage_states: tuple[int, ...] = static()
    stages: tuple[_Tiles, ...]
    row_of: Any
    variable_of: Any

    @classmethod
    def for_model(cls, model: Model) -> "FactorGraphGibbs":
        scopes = tuple(StaticArray(block.scopes) for block in model.factor_blocks())
        return _build(StaticArray(model.cardinalities), scopes, StaticArray(model.observed))

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> tuple[Array, Array]:
        """All tables in one vector, which ends in a zero for padding to point at."""
        tables = [jnp.ravel(block.log_tables) for block in model.factor_blocks()]
        return jnp.concatenate([*tables, jnp.zeros(1)]), beta

    def sweep(
        self, keys: Key[Array, " chains"], parameters: Any, state: Int[Array, "rows chains"]
    ) -> Int[Array, "rows chains"]:
        table, beta = parameters
        key = key_words(keys)[:, None]

        def update(states: int, state: Array, tile: _Tiles) -> tuple[Array, None]:
            logits = _logits(beta, *table_entries(table, state, tile, states))
            return draw_states(key, tile.variables, logits), None

        for first, states, stage in zip(
            self.first_rows, self.stage_states, self.stages, strict=True
        ):
            rows = stage.variables.shape[1]
            state, _ = sweep_tiles(functools.partial(update, states), state, first, rows, stage)
        return state

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Array:
        states = model.states_of(spins.reshape(-1, model.size).astype(jnp.int32))
        return states.T[self.variable_of]

    def decode(self, model: Model, state: Array) -> Int[Array, " chains *shape"]:
        values = model.values_of(gather_rows(state, self.row_of))
        return values.T.astype(model.dtype).reshape(-1, *model.shape)


def draw_states(key: Array, variables: Array, logits: Float[Array, "states rows chains"]) -> Array:
    noise = uniform(site_words(key, variables.astype(jnp.uint32)[:, None])[0])
    return categorical(lambda candidate: logits[candidate], len(logits), noise)


def table_entries(
    table: Array, state: Array, tile: _Tiles, states: int
) -> tuple[Float[Array, "states degree rows chains"], Bool[Array, "states rows 1"]]:
    """What each factor of each variable gives each of its states, and which states it has."""
    start, stride, others, other_strides = tile.incidences
    offset = start[..., None] + (other_strides[..., None] * gather_rows(state, others)).sum(axis=2)
    candidates = jnp.arange(states, dtype=jnp.int32)[:, None]
    exists = candidates < tile.cardinalities[None]
    own = jnp.where(exists, candidates, 0)[:, None] * stride[None]

    def look_up(steps: Array) -> Array:
        return gather_rows(table, offset + steps[..., None])

    # One gather for each state is several times faster on a CPU than one for all.
    few = states <= MOST_UNROLLED_STATES
    entries = jnp.stack([look_up(steps) for steps in own]) if few else jax.vmap(look_up)(own)
    return entries, exists[..., None]


def _logits(beta: Array, entries: Array, exists: Array) -> Float[Array, "states rows chains"]:
    totals = jnp.where(exists, entries.sum(axis=1), -jnp.inf)
    logits = jnp.where(totals == -jnp.inf, totals, beta[None, None] * totals)
    stranded = (totals == -jnp.inf).all(axis=0, keepdims=True)

    def search() -> Array:
        violations = (entries == -jnp.inf).sum(axis=1, dtype=entries.dtype)
        penalties = jnp.where(exists, -VIOLATION_PENALTY * violations, -jnp.inf)
        return jnp.where(stranded, penalties, logits)

    return jax.lax.cond(stranded.any(), search, lambda: logits)


def _list_incidences(
    cardinalities: np.ndarray, scopes: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, _Incidences]:
    """The owner, number of other variables and layout of each (factor, variable) pair.

    The layout has one more entry, for padding.
    """
    widest = max([1, *(block.shape[1] - 1 for block in scopes)])
    parts: list[tuple[Any, ...]] = []
    owners, other_counts, entries = [], [], 0
    for block in scopes:
        count, arity = block.shape
        shape = cardinalities[block[0]].tolist() if count else [1] * arity
        strides = np.array([math.prod(shape[place + 1 :]) for place in range(arity)], np.int64)
        starts = entries + math.prod(shape) * np.arange(count)
        entries += math.prod(shape) * count
        for place in range(arity):
            unused = (0, widest - arity + 1)
            others = np.pad(np.delete(block, place, axis=1), ((0, 0), unused))
            other_strides = np.broadcast_to(np.pad(np.delete(strides, place), unused), others.shape)
            owners.append(block[:, place])
            other_counts.append(np.full(count, arity - 1))
            parts.append((starts, np.full(count, strides[place]), others, other_strides))
    if entries >= checks.LARGEST_COUNT:
        raise IntractableError(f"the factor tables must total fewer than 2^31 entries: {entries}")
    parts.append(([entries], [0], np.zeros((1, widest)), np.zeros((1, widest))))
    layout = _Incidences(
        *(np.concatenate(part).astype(np.int32) for part in zip(*parts, strict=True))
    )
    nothing = np.zeros(0, np.int32)
    return np.concatenate([nothing, *owners]), np.concatenate([nothing, *other_counts]), layout


@functools.lru_cache(maxsize=4)
def _build(
    cardinalities: StaticArray, scopes: tuple[StaticArray, ...], observed: StaticArray
) -> FactorGraphGibbs:
    sizes, blocks = cardinalities.array, [block.array for block in scopes]
    held = sizes == 1
    held[observed.array] = True
    owner, other_counts, layout = _list_incidences(sizes, blocks)
    most_others = np.ones(len(sizes), np.int64)
    np.maximum.at(most_others, owner, other_counts)
    degrees = np.maximum(np.bincount(owner, minlength=len(sizes)), 1)
    colours = colour_graph(interaction_graph(len(sizes), blocks, held))
    tiling = tile_variables(colours, held, np.stack([degrees, most_others, sizes], axis=1))
    stages = []
    for stage, items in zip(tiling.stages, incidence_tables(tiling, owner), strict=True):
        width = stage.widths[1]
        incidences = _Incidences(
            layout.start[items],
            layout.stride[items],
            tiling.row_of[layout.others[:, :width][items]],
            layout.other_strides[:, :width][items],
        )
        row_sizes = np.where(stage.variables >= 0, sizes[stage.variables], 1).astype(np.int32)
        stages.append(_Tiles(stage.variables.astype(np.int32), row_sizes, incidences))
    return FactorGraphGibbs(
        tuple(stage.first_row for stage in tiling.stages),
        tuple(stage.widths[2] for stage in tiling.stages),
        tuple(stages),
        tiling.row_of,
        tiling.variable_of,
    )
