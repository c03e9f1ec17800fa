"""Annealing on the bit-packed checkerboard.

Thresholds and gains come from the host in float64, and thresholds keep 32 bits: 24 would shift
ln Z by about 2e-3 on 256 x 256 spins, and by more on larger lattices.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32
from scipy import special

from jaxmc.kernels.bit_counts import chain_masks
from jaxmc.kernels.bit_planes import as_changes
from jaxmc.kernels.checkerboard import Colours
from jaxmc.kernels.packed import PackedGibbs, heat_bath
from jaxmc.kernels.paths.base import BoundingChains, Path, Step
from jaxmc.kernels.pulls import pull_count, pull_sums
from jaxmc.kernels.reductions import sum_of_terms
from jaxmc.models import Ising

_BITS = 32


class PackedPath(Path):
    kernel: PackedGibbs
    model: Ising

    @property
    def draw_error(self) -> float:
        return 2.0**-_BITS

    @property
    def gain_error(self) -> float:
        return 0.0

    def rows(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Threshold planes and gains, for each colour and neighbour sum."""
        bonds = np.stack([before, (before + after) / 2, after], axis=1)[..., None]
        pulls, field = bonds * self.model.coupling * pull_sums(self.kernel.board), self.model.field
        old = pulls[:, :2] + field * before[:, None, None]
        new = pulls[:, 1:] + field * after[:, None, None]
        return _planes(new), np.logaddexp(new, -new) - np.logaddexp(old, -old)

    def stepper(self, chains: int) -> Step:
        board = self.kernel.board

        def step(keys: Array, row: Any, state: Colours) -> tuple[Colours, Array]:
            gain = jnp.zeros(chains)
            for colour, (planes, gains) in enumerate(zip(*row, strict=True)):
                count = pull_count(board, state, colour)
                gain += self._total_gain(count, gains)
                spins = heat_bath(count, planes, board.random_words(keys, colour))
                state = board.write(state, colour, spins)
            return state, gain

        return step

    def _total_gain(self, count: list[Array], gains: Array) -> Float[Array, " chains"]:
        rank = len(self.kernel.board.sides) + 2
        masks = chain_masks(self.kernel.chain_multiple).reshape(-1, *(1,) * rank)

        def sites_with(value: int) -> Array:
            digits = (digit if value >> place & 1 else ~digit for place, digit in enumerate(count))
            matching = functools.reduce(operator.and_, digits)
            return jax.lax.population_count(matching[None] & masks).astype(jnp.int32)

        terms = (gain * sites_with(value).astype(float) for value, gain in enumerate(gains))
        return sum_of_terms(terms, range(2, rank)).reshape(len(masks), -1).T.reshape(-1)


class PackedBounds(BoundingChains):
    """Two ordinary chains on the same random bits, from all -1 and from all +1.

    The first half-sweep reads one colour only, so they are the extremes for either sign of J.
    """

    kernel: PackedGibbs
    model: Ising

    def rows(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        fields = self.model.coupling * pull_sums(self.kernel.board) + self.model.field
        return _planes(after[:, None] * fields)

    def stepper(self, chains: int) -> Step:
        board = self.kernel.board

        def step(keys: Array, planes: Array, state: Colours) -> tuple[Colours, Array]:
            # A gather, because XLA would fuse a concatenation into the sweep and spoil its loop.
            shared = keys[np.arange(2 * chains) % chains]
            for colour in (0, 1):
                count = pull_count(board, state, colour)
                spins = heat_bath(count, planes, board.random_words(shared, colour))
                state = board.write(state, colour, spins)
            return state, jnp.zeros(chains)

        return step

    def farthest_apart(self, chains: int) -> Colours:
        signs = jnp.repeat(jnp.array([-1, 1], self.model.dtype), chains)[:, None]
        return self.kernel.encode(
            self.model, jnp.broadcast_to(signs, (len(signs), self.model.size))
        )

    def ends(self, state: Colours) -> Int[Array, "2 chains *shape"]:
        return self.kernel.decode(self.model, state).reshape(2, -1, *self.model.shape)


def _planes(fields: np.ndarray) -> UInt32[np.ndarray, "... planes sums"]:
    """The bits of the chance of +1 as whole words, after an empty plane for ties."""
    scaled = np.minimum(np.round(special.expit(2 * fields) * 2.0**_BITS), 2**_BITS - 1)
    shifts = np.arange(_BITS + 1, dtype=np.uint64)[:, None]
    bits = (scaled.astype(np.uint64)[..., None, :] << np.uint64(1)) >> shifts & np.uint64(1)
    return as_changes(-bits.astype(np.uint32), axis=-1)
