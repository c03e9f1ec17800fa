"""The bit-packed checkerboard: 32 spins to a word, updated by bitwise logic alone."""

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key, UInt32

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.bit_counts import chain_masks, ones_per_chain
from jaxmc.kernels.bit_planes import as_changes, look_up, uniform_is_below
from jaxmc.kernels.bond_signs import shared_magnitude, sign_words
from jaxmc.kernels.checkerboard import Checkerboard, Colours
from jaxmc.kernels.conditionals import threshold
from jaxmc.kernels.pulls import Signs, on_bonds, pull_count, pull_sums, pulls
from jaxmc.kernels.random_bits import UNIFORM_BITS
from jaxmc.kernels.reductions import copied
from jaxmc.models import Ising, Lattice, Model
from jaxmc.models.ising import BimodalIsing
from jaxmc.support.pytree import is_traced, static


class _Parameters(NamedTuple):
    planes: Array
    """The bits of the update rule's codes, for each neighbour sum and chain, `as_changes`."""
    coupling: Any
    """NaN where the couplings have several magnitudes, which makes every energy NaN."""
    signs: Signs


class PackedKernel(Kernel):
    """For Ising lattices with even sides, couplings of one magnitude, one field and no evidence."""

    board: Checkerboard = static()
    has_idle_cores: bool = static(default=False)
    """XLA shares a loop among a CPU's cores only if it does not write in place."""

    @abc.abstractmethod
    def _codes(self, log_odds: Array) -> UInt32[Array, "sums chains"]:
        """The `UNIFORM_BITS` + 1 bits that `_update` needs at these log odds of +1."""

    @abc.abstractmethod
    def _update(self, spins: Array, count: list[Array], planes: Array, seed: list[Array]) -> Array:
        """A colour's new spins."""

    @staticmethod
    def fits(model: Any) -> bool:
        """Traced couplings cannot be read, so there it goes by the model's type."""
        if not _has_packed_structure(model):
            return False
        if is_traced(model.coupling):
            return np.ndim(model.coupling) == 0 or isinstance(model, BimodalIsing)
        return not np.isnan(shared_magnitude(model.structure, model.coupling))

    @staticmethod
    def fits_with_one_coupling(model: Any) -> bool:
        """What annealing on this layout needs."""
        return _has_packed_structure(model) and np.ndim(model.coupling) == 0

    @classmethod
    def for_model(cls, model: Any) -> Self:
        """Traced couplings are taken on trust here, and checked by `prepare`."""
        if not (_has_packed_structure(model) and (is_traced(model.coupling) or cls.fits(model))):
            raise ValueError(
                f"kernel {cls.__name__} needs an Ising lattice with even sides, couplings of one "
                f"magnitude, a uniform field and no evidence; got the {model.describe()}"
            )
        return cls(Checkerboard.of(model.structure, lane_bits=1))

    @property
    def chain_multiple(self) -> int:
        return self.board.chains_per_word

    def prepare(self, model: Any, beta: Float[Array, " chains"]) -> _Parameters:
        coupling, signs = shared_magnitude(model.structure, model.coupling), None
        if np.ndim(model.coupling):
            signs = sign_words(self.board, model.structure, model.coupling)
        sums = pull_sums(self.board).astype(np.float32)
        codes = self._codes(2 * (coupling * sums + model.field)[:, None] * beta[None])
        planes = (codes[None] >> np.arange(UNIFORM_BITS + 1, dtype=np.uint32)[:, None, None]) & 1
        per_lane = planes.reshape(*planes.shape[:2], -1, self.chain_multiple)
        words = (per_lane * chain_masks(self.chain_multiple)[None, None, None]).sum(
            -1, dtype=jnp.uint32
        )
        return _Parameters(self.board.per_word(as_changes(words)), coupling, signs)

    def sweep(self, keys: Key[Array, " chains"], parameters: Any, state: Colours) -> Colours:
        board = self.board
        for colour in (0, 1):
            seed = board.random_words(keys, colour)
            count = pull_count(board, state, colour, parameters.signs)
            spins = self._update(board.interior(state[colour]), count, parameters.planes, seed)
            state = board.write(state, colour, copied(spins) if self.has_idle_cores else spins)
        return state

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Colours:
        return self.board.pack(spins > 0)

    def decode(self, model: Model, state: Colours) -> Int[Array, " chains *shape"]:
        return model.values_of(self.board.unpack(state, model.dtype)).reshape(-1, *model.shape)

    def measure(self, model: Any, parameters: Any, state: Colours) -> tuple[Array, Array]:
        board, bonds = self.board, model.structure.bond_count
        count_type = jnp.uint32 if bonds < 2**32 else jnp.float32

        def ones(planes: list[Array]) -> Array:
            totals = board.total(ones_per_chain(planes, self.chain_multiple, count_type))
            return totals.reshape(self.chain_multiple, -1).T.reshape(-1).astype(float)

        # Every bond has exactly one end of colour 1.
        own = board.interior(state[1])
        broken = on_bonds(
            board, 1, [own ^ pull for pull in pulls(board, state, 1, parameters.signs)]
        )
        bond_sum = float(bonds) - 2 * ones(broken)
        spin_sum = 2 * ones([board.interior(state[0]), own]) - float(model.size)
        return -parameters.coupling * bond_sum - model.field * spin_sum, spin_sum / model.size


class PackedGibbs(PackedKernel):
    """The heat bath for Ising lattices with even sides, couplings of +J or -J and one field."""

    def _codes(self, log_odds: Array) -> UInt32[Array, "sums chains"]:
        scaled = (threshold(log_odds) * 2.0**UNIFORM_BITS).astype(jnp.uint32)
        # A chance of 1 needs a 25th bit. It is written as all ones, plus a plane that wins ties.
        certain = scaled >> UNIFORM_BITS
        return ((scaled - certain) << 1) | certain

    def _update(self, spins: Array, count: list[Array], planes: Array, seed: list[Array]) -> Array:
        return heat_bath(count, planes, seed)


@jax.jit
def heat_bath(count: list[Array], planes: Array, seed: list[Array]) -> Array:
    """New spins, from a plane of ties and then the planes of the chance of +1."""
    limits = look_up(count, planes)
    ties = next(limits)
    return uniform_is_below(limits, ties, seed)


def _has_packed_structure(model: Model) -> bool:
    return (
        isinstance(model, Ising)
        and isinstance(model.structure, Lattice)
        and model.size > 1
        and all(side == 1 or side % 2 == 0 for side in model.shape)
        and np.ndim(model.field) == 0
        and model.evidence is None
    )
