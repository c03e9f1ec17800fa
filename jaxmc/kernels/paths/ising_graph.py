"""Annealing and bounding chains for an Ising model on any graph, with couplings of any sign."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxmc.kernels.ising_graph import IsingGraphGibbs, draw_words, neighbour_fields
from jaxmc.kernels.paths.base import BoundingChains, Path, Step
from jaxmc.kernels.paths.gains import spin_gain
from jaxmc.kernels.random_bits import key_words
from jaxmc.kernels.tiles import stage_rows, sweep_tiles


class IsingGraphPath(Path):
    kernel: IsingGraphGibbs

    def stepper(self, chains: int) -> Step:
        kernel, stages = self.kernel, []
        weighted = kernel.weighted_tiles(kernel.prepare(self.model, jnp.zeros(chains)))
        for first, tiles in zip(kernel.first_rows, weighted, strict=True):
            variables, neighbours, couplings, _ = tiles
            earlier = neighbours < stage_rows(first, variables)[:, None]
            stages.append((*tiles, jnp.where(earlier, couplings, 0)))

        def step(keys: Array, row: Array, state: Array) -> tuple[Array, Array]:
            (beta, rise), key = row, key_words(keys, kernel.chain_multiple)[:, None]

            def update(state: Array, tile: tuple[Array, ...]) -> tuple[Array, list[Array]]:
                variables, neighbours, couplings, fields, half_risen = tile
                old = neighbour_fields(state, neighbours, beta * couplings + rise / 2 * half_risen)
                pulls = neighbour_fields(state, neighbours, couplings)
                befores = [pull + beta * fields[:, None] for pull in old]
                changes = [rise * (pull / 2 + fields[:, None]) for pull in pulls]
                lanes = list(zip(befores, changes, strict=True))
                gains = [
                    jnp.where(variables[:, None] >= 0, spin_gain(*lane), 0).sum(axis=0)
                    for lane in lanes
                ]
                words = draw_words(
                    key, variables, [2 * (before + change) for before, change in lanes]
                )
                # Stacked here, the gains of a tile of one row crash XLA's CPU compiler.
                return words, gains

            gain = jnp.zeros(chains)
            for first, tiles in zip(kernel.first_rows, stages, strict=True):
                state, gains = sweep_tiles(update, state, first, tiles[0].shape[1], tiles)
                gain += jnp.stack([lane.sum(axis=0) for lane in gains], axis=-1).reshape(-1)
            return state, gain

        return step


class IsingGraphBounds(BoundingChains):
    """Ordinary Gibbs on a graph with two rows for each spin: its lower and its upper bound.

    Both rows draw the same uniform. A bound reads its neighbours' like bounds across a positive
    coupling, and their opposite bounds across a negative one.
    """

    kernel: IsingGraphGibbs

    def stepper(self, chains: int) -> Step:
        kernel = self.kernel
        single = kernel.prepare(self.model, jnp.zeros(chains))
        couplings = [jnp.repeat(each, 2, axis=-1) for each in single.tile_couplings]
        doubled = single._replace(tile_couplings=couplings, row_fields=single.row_fields.repeat(2))

        def crossed(stage: Any, coupling: Array, sign: Array) -> Any:
            upper = jnp.arange(coupling.shape[-1])[None, None] % 2 == 1
            reads_upper = upper ^ (sign * coupling < 0)
            return stage._replace(
                variables=jnp.repeat(stage.variables, 2, axis=-1),
                neighbours=2 * jnp.repeat(stage.neighbours, 2, axis=-1) + reads_upper,
            )

        def step(keys: Array, row: Array, state: Array) -> tuple[Array, Array]:
            pairs = zip(kernel.stages, couplings, strict=True)
            cover = dataclasses.replace(
                kernel,
                first_rows=tuple(2 * first for first in kernel.first_rows),
                stages=tuple(crossed(*pair, jnp.sign(row[0])) for pair in pairs),
            )
            parameters = doubled._replace(beta=jnp.full_like(single.beta, row[0]))
            return cover.sweep(keys, parameters, state), jnp.zeros(chains)

        return step

    def farthest_apart(self, chains: int) -> Array:
        ones = jnp.ones((chains, *self.model.shape), self.model.dtype)
        rows = jnp.stack([self.kernel.encode(self.model, sign * ones) for sign in (-1, 1)], axis=1)
        return rows.reshape(-1, rows.shape[-1])

    def ends(self, state: Array) -> Int[Array, "2 chains *shape"]:
        return jnp.stack([self.kernel.decode(self.model, state[side::2]) for side in (0, 1)])
