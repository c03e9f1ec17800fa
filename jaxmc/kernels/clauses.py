"""Graph-coloured Gibbs sampling on ground formulas, with 32 chains in the bits of each word."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key, UInt32

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.bitslice import WORD_LANES, pack_lanes, select_lanes, unpack_lanes
from jaxmc.kernels.clause_layout import ClauseLayout, ClauseTiles, layout_of, scores
from jaxmc.kernels.clause_terms import form_of, weights_of
from jaxmc.kernels.heat_bath import VIOLATION_PENALTY, categorical
from jaxmc.kernels.random_bits import site_words, uniform
from jaxmc.kernels.tiles import sweep_tiles
from jaxmc.models import Model
from jaxmc.models.logic.clauses import FALSE, Indicators
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.support.xla import gather

Words = UInt32[Array, " rows"]
LaneKeys = UInt32[Array, "2 lanes"]
Logits = Callable[[Words, ClauseTiles], Float[Array, "states places lanes"]]


def heat_bath_logits(beta: Float[Array, " lanes"]) -> Logits:
    """Build the conditionals. Where all states break hard formulas, fewer breaks are preferred."""

    def logits(state: Words, tile: ClauseTiles) -> Array:
        soft, violations = tile_scores(tile, state)
        tempered = beta[None, None] * soft
        if not any(table.kind.may_be_hard for table in tile.tables):
            return tempered
        infeasible = ((violations > 0) | ~_exists(tile)).all(axis=0, keepdims=True)
        allowed = jnp.where(violations > 0, -jnp.inf, tempered)
        return jnp.where(infeasible, -VIOLATION_PENALTY * violations, allowed)

    return logits


def tile_scores(
    tile: ClauseTiles, state: Words, active: Array | None = None
) -> tuple[Array, Array]:
    """Compute `scores` for each state of each variable of a tile."""
    return scores(tile.tables, state, (tile.states, len(tile.variables)), active)


def sweep_word(
    layout: ClauseLayout,
    logits: Logits,
    keys: LaneKeys,
    stream: ArrayLike,
    state: Words,
    free: Words | None = None,
    reverse: bool = False,
) -> Words:
    """Draw each variable in turn from the softmax of its `logits`, in the lanes that are `free`."""

    def update(state: Words, tile: ClauseTiles) -> Words:
        found = jnp.where(_exists(tile), logits(state, tile), -jnp.inf)
        sites = tile.variables.astype(jnp.uint32)[:, None]
        noise = uniform(site_words(keys[:, None], sites, stream)[0])
        chosen = categorical(lambda candidate: found[candidate], tile.states, noise)
        taken = pack_lanes(chosen[None] == _candidates(tile))
        drawn = jnp.stack([taken, ~taken]).reshape(-1)
        return drawn if free is None else select_lanes(tile.read(free), drawn, tile.read(state))

    return for_each_tile(layout, update, state, reverse)


def for_each_tile(
    layout: ClauseLayout,
    update: Callable[[Words, ClauseTiles], Words],
    state: Words,
    reverse: bool = False,
) -> Words:
    """Replace the words of each tile in turn by what `update` returns."""

    def step(state: Words, tile: ClauseTiles) -> tuple[Words, None]:
        return update(state, tile), None

    for stage in layout.stages[:: -1 if reverse else 1]:
        state, _ = sweep_tiles(step, state, stage.first_row, stage.rows, stage, reverse)
    return state


def _candidates(tile: ClauseTiles) -> Array:
    return jnp.arange(tile.states, dtype=jnp.int32)[:, None, None]


def _exists(tile: ClauseTiles) -> Bool[Array, "states places 1"]:
    return _candidates(tile) < tile.cardinalities[None, :, None]


class ClauseGibbs(Kernel):
    """For Markov logic. A chain that obeys the hard formulas always will; any other searches."""

    _is_heat_bath = True
    _update_cost = 4

    layout: ClauseLayout

    @staticmethod
    def suits(model: Model) -> bool:
        """Choose clauses over tables for a model that is written as formulas."""
        return isinstance(model, MarkovLogic)

    @classmethod
    def for_model(cls, model: Model) -> Self:
        return cls(layout_of(form_of(model)))

    @property
    def chain_multiple(self) -> int:
        return WORD_LANES

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> tuple[ClauseLayout, Array]:
        return self.layout.weighted(weights_of(model)), beta.reshape(-1, WORD_LANES)

    def sweep(
        self,
        keys: Key[Array, " chains"],
        parameters: tuple[ClauseLayout, Array],
        state: UInt32[Array, "words rows"],
    ) -> UInt32[Array, "words rows"]:
        layout, beta = parameters
        lane_keys = jax.random.key_data(keys).reshape(-1, WORD_LANES, 2).mT
        return jax.vmap(self._step, (None, 0, 0, 0))(layout, beta, lane_keys, state)

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Array:
        states = model.states_of(spins.reshape(-1, WORD_LANES, model.size).astype(jnp.int32))
        truths = jax.vmap(Indicators(model.cardinalities).truths, out_axes=1)
        return jax.vmap(lambda word: pack_lanes(truths(word))[self.layout.literal_of_row])(states)

    def decode(self, model: Model, state: Array) -> Int[Array, " chains *shape"]:
        indicators = Indicators(model.cardinalities)

        def holds(literals: np.ndarray) -> Array:
            rows = jnp.asarray(self.layout.row_of_literal)[literals]
            words = jax.vmap(lambda word: unpack_lanes(gather(word, rows)).T)(state)
            return words.reshape(-1, len(literals)).astype(jnp.int32)

        if model.max_states <= 2:
            literals = indicators.literal(np.arange(model.size), 1)
            states = holds(np.where(model.cardinalities == 2, literals, FALSE))
        else:
            taken = holds(2 * np.arange(1, len(indicators.state))) * indicators.state[None, 1:]
            owners = indicators.variable[1:]
            states = jax.ops.segment_sum(taken.T, owners, model.size, indices_are_sorted=True).T
        return model.values_of(states).astype(model.dtype).reshape(-1, *model.shape)

    def measure(
        self, model: Model, parameters: tuple[ClauseLayout, Array], state: Array
    ) -> tuple[Array, Array | None]:
        layout, _ = parameters
        lost, violations = jax.vmap(layout.totals)(state)
        energy = jnp.where(violations > 0, jnp.inf, layout.weights.offset + lost)
        return energy.reshape(-1), model.magnetization(self.decode(model, state))

    def _step(self, layout: ClauseLayout, beta: Array, keys: LaneKeys, state: Words) -> Words:
        return sweep_word(layout, heat_bath_logits(beta), keys, 0, state)
