"""The bit-packed checkerboard heat bath: 32 spins to a word, updated by bitwise logic alone."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.checkerboard import Checkerboard, Colours
from jaxmc.kernels.conditionals import threshold
from jaxmc.kernels.random_bits import UNIFORM_BITS, xoshiro
from jaxmc.models import Ising, Lattice, Model
from jaxmc.support.pytree import static

_ALL_LANES = 2**32 - 1


class PackedGibbs(Kernel):
    """For Ising lattices with even sides, one coupling, one field and no evidence."""

    board: Checkerboard = static()

    @staticmethod
    def fits(model: Model) -> bool:
        return (
            isinstance(model, Ising)
            and isinstance(model.structure, Lattice)
            and model.size > 1
            and all(side == 1 or side % 2 == 0 for side in model.shape)
            and np.ndim(model.coupling) == np.ndim(model.field) == 0
            and model.evidence is None
        )

    @classmethod
    def for_model(cls, model: Any) -> Self:
        if not cls.fits(model):
            raise ValueError(
                "kernel PackedGibbs needs an Ising lattice with even sides, a uniform coupling and "
                f"field, and no evidence; got the {model.describe()}"
            )
        return cls(Checkerboard.of(model.structure, lane_bits=1))

    @property
    def chain_multiple(self) -> int:
        return self.board.chains_per_word

    def prepare(self, model: Any, beta: Float[Array, " chains"]) -> Array:
        """Bit planes of the chance of +1, for each possible sum of the neighbours."""
        sums = self.neighbour_sums.astype(np.float32)
        log_odds = 2 * (model.coupling * sums + model.field)[:, None] * beta[None]
        scaled = (threshold(log_odds) * 2.0**UNIFORM_BITS).astype(jnp.uint32)
        # A chance of 1 needs a 25th bit. It is written as all ones, plus a plane that wins ties.
        certain = scaled >> UNIFORM_BITS
        with_tie = ((scaled - certain) << 1) | certain
        planes = (with_tie[None] >> np.arange(UNIFORM_BITS + 1, dtype=np.uint32)[:, None, None]) & 1
        per_lane = planes.reshape(*planes.shape[:2], -1, self.chain_multiple)
        words = (per_lane * self.chain_masks[None, None, None]).sum(-1, dtype=jnp.uint32)
        return self.board.per_word(words)

    def sweep(self, keys: Key[Array, " chains"], parameters: Array, state: Colours) -> Colours:
        for colour in (0, 1):
            seed = self.board.random_words(keys, colour)
            spins = heat_bath(self.neighbour_count(state, colour), parameters, seed)
            state = self.board.write(state, colour, spins)
        return state

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Colours:
        return self.board.pack(spins > 0)

    def decode(self, model: Model, state: Colours) -> Int[Array, " chains *shape"]:
        return model.values_of(self.board.unpack(state, model.dtype)).reshape(-1, *model.shape)

    def measure(self, model: Any, parameters: Array, state: Colours) -> tuple[Array, Array]:
        board, bonds = self.board, model.structure.bond_count
        masks = self.chain_masks.reshape(-1, *(1,) * state[0].ndim)
        count_type = jnp.uint32 if bonds < 2**32 else jnp.float32

        def ones_per_chain(planes: list[Array]) -> Array:
            ones = sum(jax.lax.population_count(plane[None] & masks) for plane in planes)
            totals = jnp.sum(ones, axis=range(2, state[0].ndim), dtype=count_type)
            return board.total(totals).reshape(len(masks), -1).T.reshape(-1).astype(float)

        # Every bond has exactly one end of colour 1.
        own = board.interior(state[1])
        unlike = [
            (own ^ board.neighbour(state, 1, *direction)) & ~self._missing(1, *direction)
            for direction in board.directions
        ]
        bond_sum = float(bonds) - 2 * ones_per_chain(unlike)
        spin_sum = 2 * ones_per_chain([board.interior(state[0]), own]) - float(model.size)
        return -model.coupling * bond_sum - model.field * spin_sum, spin_sum / model.size

    @property
    def neighbour_sums(self) -> np.ndarray:
        """The sum of a site's neighbours for each value of `neighbour_count`."""
        degree = len(self.board.directions)
        return np.arange(-degree, degree + 1, 1 if self._open_axes else 2)

    @property
    def _open_axes(self) -> list[int]:
        board = self.board
        return [axis for axis, step in board.directions if step == 1 and not board.periodic[axis]]

    @property
    def chain_masks(self) -> np.ndarray:
        """The bits of a word that belong to each of its chains."""
        bits = np.uint32(1) << np.arange(32, dtype=np.uint32)
        return np.bitwise_or.reduce(bits.reshape(self.board.slabs, -1), axis=0)

    def _missing(self, colour: int, axis: int, step: int) -> Array:
        """The lanes whose neighbour in this direction lies past an open edge."""
        board = self.board
        if board.periodic[axis]:
            return jnp.uint32(0)
        slab, lanes = 0, _ALL_LANES
        if axis == 0:
            slab = board.slabs - 1 if step == 1 else 0
            lanes = (2**board.chains_per_word - 1) << (slab * board.chains_per_word)
        return jnp.where(board.at_edge(colour, axis, step, slab), np.uint32(lanes), np.uint32(0))

    def neighbour_count(self, state: Colours, colour: int) -> list[Array]:
        """Binary digits of the number of +1 neighbours, where a missing one counts as a half."""
        whole = [
            self.board.neighbour(state, colour, *direction) & ~self._missing(colour, *direction)
            for direction in self.board.directions
        ]
        if not self._open_axes:
            return _binary_sum(whole)
        halves = [
            self._missing(colour, axis, 1) | self._missing(colour, axis, -1)
            for axis in self._open_axes
        ]
        lowest, *higher = _binary_sum(halves)
        carries = [digit for place, digit in enumerate(higher) for _ in range(2**place)]
        return [lowest, *_binary_sum(whole + carries)]


@jax.jit
def heat_bath(count: list[Array], planes: Array, seed: list[Array]) -> Array:
    """Compare a uniform with each spin's threshold, plane by plane, lowest first."""
    below = _look_up(count, list(planes[0]))
    for plane, noise in enumerate(itertools.islice(xoshiro(seed), len(planes) - 1), start=1):
        limit = _look_up(count, list(planes[plane]))
        below = (~noise & (limit | below)) | (limit & below)
    return below


def _binary_sum(bits: Sequence[Array]) -> list[Array]:
    """Add one-bit numbers in every lane at once. The lowest digit comes first."""
    digits: list[Array] = []
    for added, carry in enumerate(bits, start=1):
        for place, digit in enumerate(digits):
            digits[place], carry = digit ^ carry, digit & carry
        if added.bit_length() > len(digits):
            digits.append(carry)
    return digits


def _look_up(digits: Sequence[Array], table: Sequence[Array]) -> Array:
    """In every lane, that lane of the table entry whose index the binary digits spell."""
    if len(table) == 1:
        return table[0]
    top = (len(table) - 1).bit_length() - 1
    low, high = _look_up(digits, table[: 2**top]), _look_up(digits, table[2**top :])
    return (digits[top] & high) | (~digits[top] & low)
