"""MC-SAT: a heat-bath sweep, a search for a feasible configuration, and a slice move."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.kernels.clauses import lanes
from jaxmc.kernels.clauses.gibbs import ClauseGibbs
from jaxmc.kernels.clauses.layout import Layout
from jaxmc.kernels.clauses.slicing import slice_move
from jaxmc.kernels.clauses.sweeps import LaneKeys, Words, heat_bath, sweep_word

_MOST_SEARCH_SWEEPS = 16


class MCSat(ClauseGibbs):
    """For any model, and above all one whose zeros forbid every change of a single variable."""

    @property
    def crosses_zeros(self) -> bool:
        return True

    def _step(self, layout: Layout, beta: Array, keys: LaneKeys, state: Words) -> Words:
        sweep = _sweep_and_search if layout.may_be_hard else super()._step
        return slice_move(layout, beta, keys, sweep(layout, beta, keys, state))


def _sweep_and_search(layout: Layout, beta: Array, keys: LaneKeys, state: Words) -> Words:
    """Chains that still break a hard formula sweep on, with the soft ones switched off."""

    def again(carry: Any) -> Any:
        done, searching, state = carry
        logits = heat_bath(jnp.where(done == 0, beta, 0))
        state = lanes.select(searching, sweep_word(layout, logits, keys, done, state), state)
        return done + 1, lanes.pack(layout.totals(state, only_hard=True)[1] > 0), state

    def unfinished(carry: Any) -> Array:
        done, searching, _ = carry
        return (done <= _MOST_SEARCH_SWEEPS) & (searching != 0)

    return jax.lax.while_loop(unfinished, again, (jnp.uint32(0), lanes.ALL, state))[-1]
