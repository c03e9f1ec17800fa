"""The bit-packed checkerboard (multispin coding): 32 spins to a word, updated by bitwise logic.

A spin's local field is J m + h, where the neighbour sum m takes only a few values. So a half-sweep
counts the neighbours in bit planes, looks up the bits of each spin's threshold by that count, and
compares them with random bits one plane at a time. A negative bond is an xor.
"""

import abc
import dataclasses
import functools
import operator
from typing import NamedTuple, Self, TypeAlias, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key, UInt8, UInt32
from scipy import special

from jaxmc.kernels.base import AnnealingSweep, BoundingKernel, BoundingSweep, require_fit
from jaxmc.kernels.bitslice import (
    ALL_LANES,
    as_changes,
    binary_sum,
    chain_masks,
    look_up,
    ones_per_chain,
    uniform_is_below,
    unpack_bits,
)
from jaxmc.kernels.checkerboard import Checkerboard, CheckerboardKernel, Colours
from jaxmc.kernels.heat_bath import threshold
from jaxmc.kernels.random_bits import UNIFORM_BITS
from jaxmc.kernels.rounding import Rounding
from jaxmc.models import Ising, Lattice, Model
from jaxmc.models.ising import BimodalIsing
from jaxmc.support.pytree import AnyArray, array_module, is_traced, static
from jaxmc.support.xla import copied, sum_of_terms

# For each colour and direction, the lanes whose bond is negative; or None for one coupling.
Signs: TypeAlias = list[list[Array]] | None

# Annealing keeps more bits: 24 would shift ln Z by about 2e-3 on 256 x 256 spins.
_PRECISE_BITS = 32


def shared_magnitude(lattice: Lattice, coupling: AnyArray) -> Array:
    """Return |J| if all bonds have the same, and NaN otherwise. A single J keeps its sign."""
    if np.ndim(coupling) == 0:
        return cast(Array, coupling)
    xp, axes = array_module(coupling), lattice.bonded_axes
    sizes = xp.abs(xp.asarray(coupling))
    first = sizes[axes[0]].reshape(-1)[0]
    agree = [xp.all((sizes[axis] == first) | ~lattice.has_bond(axis)) for axis in axes]
    return xp.where(xp.stack(agree).all(), first, np.nan)


def sign_words(
    board: Checkerboard, lattice: Lattice, coupling: AnyArray
) -> list[list[UInt32[Array, "1 *sites 1"]]]:
    """Mark the lanes whose bond is negative, by colour and direction. Chains share them."""
    width = board.chains_per_word
    slab_lanes = np.uint32(2**width - 1) << np.arange(0, 32, width, dtype=np.uint32)
    lanes = slab_lanes.reshape(-1, *(1,) * (len(board.sides) + 2))
    negative = board.split_bonds(lattice, jnp.asarray(coupling < 0))
    return [
        [jnp.where(each[colour], lanes, np.uint32(0)).sum(0, jnp.uint32) for each in negative]
        for colour in (0, 1)
    ]


def signed_neighbours(
    board: Checkerboard, state: Colours, colour: int, signs: Signs
) -> list[Array]:
    """Read the neighbour in each direction, reversed across a negative bond."""
    ends = [board.neighbour(state, colour, *direction) for direction in board.directions]
    if signs is None:
        return ends
    return [end ^ sign for end, sign in zip(ends, signs[colour], strict=True)]


def on_bonds(board: Checkerboard, colour: int, words: list[Array]) -> list[Array]:
    """Clear each direction's word where that direction leads past an open edge."""
    pairs = zip(words, board.directions, strict=True)
    return [word & ~_missing(board, colour, *direction) for word, direction in pairs]


def neighbour_count(
    board: Checkerboard, state: Colours, colour: int, signs: Signs = None
) -> list[Array]:
    """Count the signed neighbours at +1, in binary digits. A missing one counts as a half."""
    whole = on_bonds(board, colour, signed_neighbours(board, state, colour, signs))
    if not _open_axes(board):
        return binary_sum(whole)
    halves = [
        _missing(board, colour, axis, 1) | _missing(board, colour, axis, -1)
        for axis in _open_axes(board)
    ]
    lowest, *higher = binary_sum(halves)
    carries = [digit for place, digit in enumerate(higher) for _ in range(2**place)]
    return [lowest, *binary_sum(whole + carries)]


def neighbour_sums(board: Checkerboard) -> np.ndarray:
    """Give the neighbour sum m that each value of `neighbour_count` stands for."""
    degree = len(board.directions)
    return np.arange(-degree, degree + 1, 1 if _open_axes(board) else 2)


def _open_axes(board: Checkerboard) -> list[int]:
    return [axis for axis, step in board.directions if step == 1 and not board.periodic[axis]]


def _missing(board: Checkerboard, colour: int, axis: int, step: int) -> Array:
    """Mark the lanes whose neighbour in this direction lies past an open edge."""
    if board.periodic[axis]:
        return jnp.uint32(0)
    slab, lanes = 0, int(ALL_LANES)
    if axis == 0:
        slab = board.slabs - 1 if step == 1 else 0
        lanes = (2**board.chains_per_word - 1) << (slab * board.chains_per_word)
    return jnp.where(board.at_edge(colour, axis, step, slab), np.uint32(lanes), np.uint32(0))


class PackedParameters(NamedTuple):
    planes: Array
    """The bits of the update rule's codes, for each neighbour sum and chain, `as_changes`."""
    coupling: Array
    """NaN where the couplings have several magnitudes, which makes every energy NaN."""
    signs: Signs


class PackedKernel(CheckerboardKernel):
    """For Ising lattices with even sides, couplings of one magnitude, one field and no evidence."""

    has_idle_cores: bool = static(default=False)
    """XLA shares a loop among a CPU's cores only if it does not write in place."""

    @abc.abstractmethod
    def _codes(self, log_odds: Array) -> UInt32[Array, "sums chains"]:
        """Compute the `UNIFORM_BITS` + 1 bits that `_update` needs at these log odds of +1."""

    @abc.abstractmethod
    def _update(self, spins: Array, count: list[Array], planes: Array, seed: list[Array]) -> Array:
        """Draw a colour's new spins."""

    @staticmethod
    def fits(model: Model) -> bool:
        """Test the structure and the couplings. For traced couplings, go by the model's type."""
        if not _has_packed_structure(model):
            return False
        if is_traced(model.coupling):
            return np.ndim(model.coupling) == 0 or isinstance(model, BimodalIsing)
        return not np.isnan(shared_magnitude(cast(Lattice, model.structure), model.coupling))

    @classmethod
    def for_model(cls, model: Model) -> Self:
        """Build the kernel. Traced couplings are taken on trust here, and checked by `prepare`."""
        needs = (
            "an Ising lattice with even sides, couplings of one magnitude, a uniform field and "
            "no evidence"
        )
        fits = _has_packed_structure(model) and (is_traced(model.coupling) or cls.fits(model))
        require_fit(cls, fits, needs, model)
        return cls(Checkerboard.of(_lattice_of(model), lane_bits=1))

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> PackedParameters:
        coupling, fields = self._local_fields(model)
        codes = self._codes(2 * fields[:, None] * beta[None])
        planes = (codes[None] >> np.arange(UNIFORM_BITS + 1, dtype=np.uint32)[:, None, None]) & 1
        per_lane = planes.reshape(*planes.shape[:2], -1, self.chain_multiple)
        lanes = per_lane * chain_masks(self.chain_multiple)[None, None, None]
        words = as_changes(lanes.sum(-1, dtype=jnp.uint32))
        return PackedParameters(self.board.per_word(words), coupling, self._signs(model))

    def sweep(
        self, keys: Key[Array, " chains"], parameters: PackedParameters, state: Colours
    ) -> Colours:
        for colour in (0, 1):
            state, _ = self._half_sweep(keys, parameters.planes, parameters.signs, state, colour)
        return state

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Colours:
        return self.board.pack(spins > 0)

    def measure(
        self, model: Model, parameters: PackedParameters, state: Colours
    ) -> tuple[Array, Array]:
        model = cast(Ising, model)
        board, bonds = self.board, model.structure.bond_count
        count_type = jnp.uint32 if bonds < 2**32 else jnp.float32

        def ones(planes: list[Array]) -> Array:
            totals = board.total(ones_per_chain(planes, self.chain_multiple, count_type))
            return totals.reshape(self.chain_multiple, -1).T.reshape(-1).astype(float)

        # Every bond has exactly one end of colour 1.
        own = board.interior(state[1])
        broken = on_bonds(
            board, 1, [own ^ end for end in signed_neighbours(board, state, 1, parameters.signs)]
        )
        bond_sum = float(bonds) - 2 * ones(broken)
        spin_sum = 2 * ones([board.interior(state[0]), own]) - float(model.size)
        return -parameters.coupling * bond_sum - model.field * spin_sum, spin_sum / model.size

    def _half_sweep(
        self, keys: Array, planes: Array, signs: Signs, state: Colours, colour: int
    ) -> tuple[Colours, list[Array]]:
        """Update one colour, and give the `neighbour_count` that it saw."""
        board, seed = self.board, self.board.random_words(keys, colour)
        count = neighbour_count(board, state, colour, signs)
        spins = self._update(board.interior(state[colour]), count, planes, seed)
        return board.write(state, colour, copied(spins) if self.has_idle_cores else spins), count

    def _local_fields(self, model: Model) -> tuple[Array, Float[Array, " sums"]]:
        """Give the couplings' magnitude J, and J m + h for each neighbour sum m."""
        model = cast(Ising, model)
        coupling = shared_magnitude(_lattice_of(model), model.coupling)
        return coupling, coupling * neighbour_sums(self.board).astype(np.float32) + model.field

    def _signs(self, model: Model) -> Signs:
        coupling = cast(Ising, model).coupling
        return sign_words(self.board, _lattice_of(model), coupling) if np.ndim(coupling) else None

    def _encode_bits(self, model: Model, bits: UInt8[Array, "chains bytes"]) -> Colours:
        board = self.board
        if model.size % (8 * board.slabs):
            return super()._encode_bits(model, bits)
        # A lane at a time, so that the spins never take a byte each.
        return board.pack_lanes([unpack_bits(lane) for lane in board.cut_lanes(bits)])

    def _with_idle_cores(self) -> Self:
        return dataclasses.replace(self, has_idle_cores=True)


class PackedGibbs(PackedKernel, BoundingKernel):
    """The heat bath for Ising lattices with even sides, couplings of +J or -J and one field."""

    _is_heat_bath = True

    def _codes(self, log_odds: Array) -> UInt32[Array, "sums chains"]:
        scaled = (threshold(log_odds) * 2.0**UNIFORM_BITS).astype(jnp.uint32)
        # A chance of 1 needs a 25th bit. It is written as all ones, plus a plane that wins ties.
        certain = scaled >> UNIFORM_BITS
        return ((scaled - certain) << 1) | certain

    def _update(self, spins: Array, count: list[Array], planes: Array, seed: list[Array]) -> Array:
        return packed_heat_bath(count, planes, seed)

    def _prepare_on_host(self, model: Model, beta: np.ndarray) -> PackedParameters:
        return self.prepare(model, cast(Array, beta))

    def _annealing_schedule(
        self, model: Model, before: np.ndarray, after: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tabulate thresholds and ln cosh(new) - ln cosh(old), by colour and neighbour sum."""
        coupling, field = self._local_fields(model)[0], cast(Ising, model).field
        bond_betas = np.stack([before, (before + after) / 2, after], axis=1)[..., None]
        bonds = bond_betas * coupling * neighbour_sums(self.board)
        old = bonds[:, :2] + field * before[:, None, None]
        new = bonds[:, 1:] + field * after[:, None, None]
        return _precise_planes(new), np.logaddexp(new, -new) - np.logaddexp(old, -old)

    def _annealing_sweep(self, model: Model, chains: int) -> AnnealingSweep:
        signs = self._signs(model)

        def sweep(keys: Array, step: tuple[Array, Array], state: Colours) -> tuple[Colours, Array]:
            log_weight = jnp.zeros(chains)
            for colour, (planes, increments) in enumerate(zip(*step, strict=True)):
                state, count = self._half_sweep(keys, planes, signs, state, colour)
                log_weight += self._sum_by_count(count, increments)
            return state, log_weight

        return sweep

    def _annealing_rounding(self, model: Model) -> Rounding:
        return Rounding(draw=2.0**-_PRECISE_BITS, log_weight=0.0)

    def _sum_by_count(self, count: list[Array], values: Array) -> Float[Array, " chains"]:
        """Sum `values[count]` over the sites of each chain."""
        rank = len(self.board.sides) + 2
        masks = chain_masks(self.chain_multiple).reshape(-1, *(1,) * rank)

        def sites_with(number: int) -> Array:
            digits = (each if number >> place & 1 else ~each for place, each in enumerate(count))
            matching = functools.reduce(operator.and_, digits)
            return jax.lax.population_count(matching[None] & masks).astype(jnp.int32)

        terms = (value * sites_with(number).astype(float) for number, value in enumerate(values))
        return sum_of_terms(terms, range(2, rank)).reshape(len(masks), -1).T.reshape(-1)

    @staticmethod
    def can_bound(model: Model) -> bool:
        """Require one coupling, since two chains enclose all others only without frustration."""
        return _has_packed_structure(model) and np.ndim(model.coupling) == 0

    def bounding_parameters(self, model: Model, beta: float) -> np.ndarray:
        return _precise_planes(np.asarray(beta * self._local_fields(model)[1]))

    def bounding_sweep(self, model: Model, parameters: Array, chains: int) -> BoundingSweep:
        """Run two ordinary chains on the same random bits, from all -1 and from all +1.

        The first half-sweep reads one colour only, so they are the extremes for either sign of J.
        """

        def sweep(keys: Array, state: Colours) -> Colours:
            # A gather, because XLA would fuse a concatenation into the sweep and spoil its loop.
            shared = keys[np.arange(2 * chains) % chains]
            for colour in (0, 1):
                state, _ = self._half_sweep(shared, parameters, None, state, colour)
            return state

        return sweep

    def widest_bounds(self, model: Model, chains: int) -> Colours:
        signs = jnp.repeat(jnp.array([-1, 1], model.dtype), chains)[:, None]
        return self.encode(model, jnp.broadcast_to(signs, (len(signs), model.size)))

    def decode_bounds(self, model: Model, state: Colours) -> Int[Array, "2 chains *shape"]:
        return self.decode(model, state).reshape(2, -1, *model.shape)


@jax.jit
def packed_heat_bath(count: list[Array], planes: Array, seed: list[Array]) -> Array:
    """Draw new spins, from a plane of ties and then the planes of the chance of +1."""
    limits = look_up(count, planes)
    ties = next(limits)
    return uniform_is_below(limits, ties, seed)


def _precise_planes(fields: np.ndarray) -> UInt32[np.ndarray, "... planes sums"]:
    """Write the bits of sigmoid(2 fields) as whole words, after an empty plane for ties."""
    scaled = np.round(special.expit(2 * fields) * 2.0**_PRECISE_BITS)
    codes = np.minimum(scaled, 2**_PRECISE_BITS - 1).astype(np.uint64) << np.uint64(1)
    shifts = np.arange(_PRECISE_BITS + 1, dtype=np.uint64)[:, None]
    bits = codes[..., None, :] >> shifts & np.uint64(1)
    return as_changes(-bits.astype(np.uint32), axis=-1)


def _lattice_of(model: Model) -> Lattice:
    return cast(Lattice, cast(Ising, model).structure)


def _has_packed_structure(model: Model) -> TypeGuard[Ising]:
    return (
        isinstance(model, Ising)
        and isinstance(model.structure, Lattice)
        and model.size > 1
        and all(side == 1 or side % 2 == 0 for side in model.shape)
        and np.ndim(model.field) == 0
        and model.evidence is None
    )
