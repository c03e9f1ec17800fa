"""Annealing on an Ising or Potts lattice that two colours cover."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.kernels.checkerboard import Colours
from jaxmc.kernels.conditionals import categorical
from jaxmc.kernels.lattice import LatticeGibbs
from jaxmc.kernels.paths.base import Path, Step
from jaxmc.kernels.paths.gains import state_gain
from jaxmc.kernels.random_bits import uniform
from jaxmc.kernels.reductions import sum_of_terms


class LatticePath(Path):
    kernel: LatticeGibbs

    def stepper(self, chains: int) -> Step:
        board, per_word = self.kernel.board, self.kernel.chain_multiple
        parameters = self.kernel.prepare(self.model, jnp.zeros(chains))
        site_axes = range(1, len(board.sides) + 1)

        def step(keys: Array, row: Array, state: Colours) -> tuple[Colours, Array]:
            total = jnp.zeros(chains)
            for colour in (0, 1):
                noise = board.random_words(keys, colour)
                updates = [
                    self._update(parameters, row, state, colour, lane, uniform(noise[lane]))
                    for lane in range(board.lanes)
                ]
                drawn, gains = zip(*updates, strict=True)
                sums = [sum_of_terms(gains[c::per_word], site_axes) for c in range(per_word)]
                total += jnp.stack(sums, axis=-1).reshape(-1)
                state = board.write(state, colour, board.join_lanes(list(drawn)))
            return state, total

        return step

    def _update(
        self, parameters: Any, row: Array, state: Colours, colour: int, lane: int, noise: Array
    ) -> tuple[Array, Array]:
        """One lane's new states, and each site's gain."""
        kernel, board, tables = self.kernel, self.kernel.board, parameters.site_tables
        (beta, rise), slab = row, lane // kernel.chain_multiple
        bonds = kernel.bonds(parameters, state, colour, lane)

        def weighted(candidate: Any, bond_beta: Array, field_beta: Array) -> Array:
            field = tables[candidate] if tables.ndim == 1 else tables[colour, candidate, slab]
            pull = sum(jnp.where(end == candidate, w, kernel.unlike_bond * w) for w, end in bonds)
            return jnp.broadcast_to(bond_beta * pull + field_beta * field, noise.shape)

        def before(candidate: Any) -> Array:
            logit = weighted(candidate, beta + colour * rise / 2, beta)
            if parameters.observed is None:
                return logit
            observed = parameters.observed[colour, slab]
            return jnp.where((observed < 0) | (observed == candidate), logit, -jnp.inf)

        def change(candidate: Any) -> Array:
            return weighted(candidate, rise / 2, rise)

        drawn = categorical(lambda each: before(each) + change(each), kernel.states, noise)
        is_site = board.coordinate(colour, len(board.sides) - 1) < board.sides[-1]
        return drawn, jnp.where(is_site, state_gain(before, change, kernel.states), 0)
