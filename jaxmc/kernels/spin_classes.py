"""The classes of a model with few local fields (as in Bortz, Kalos and Lebowitz, 1975).

Two sites are in one class if they have the same conditional distribution. The class follows from a
few small *counters*, which bitwise logic computes for 32 sites at once.

- The bonds of a site whose couplings have one size form a *bundle*. An Ising bundle has one
  counter: its neighbours at +1, reversed across a negative bond. A Potts bundle has one for each
  state.
- An absent bond, past an open edge or of coupling 0, is masked out. For Ising spins it then counts
  as half a neighbour.
- The last counter numbers the site's field among the few values, or *levels*, that fields take.

A site's q states are stored in q - 1 bits. The state is the place of the highest bit that is set,
or 0 if none is. Bit k is then an independent draw between state k and all lower ones.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.kernels.bitslice import binary_sum
from jaxmc.models import Graph, Ising, Lattice, UnitCellLattice
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.pytree import AnyArray, array_module, is_traced

MOST_FIELD_LEVELS = 8


class Weights(NamedTuple):
    """The few numbers that a model's parameters come to. NaN marks a model that has more."""

    couplings: Float[AnyArray, " bundles"]
    fields: Float[AnyArray, "levels states"]
    bonds: Float[AnyArray, " bundles"]
    """How many bonds each bundle has, without those of coupling 0."""
    sites: Float[AnyArray, " levels"]


@dataclasses.dataclass(frozen=True)
class SpinClasses:
    """Which counters a model needs. `bundles` lists the directions of each bundle.

    `kinds` lists, for each bundle, the rows of the model's couplings that it stands for.
    """

    states: int
    is_ising: bool
    bundles: tuple[tuple[int, ...], ...]
    kinds: tuple[tuple[int, ...], ...]
    has_absent_bonds: bool
    has_zero_couplings: bool
    levels: int

    @classmethod
    def of(
        cls,
        models: Sequence[Pairwise],
        kinds: Sequence[tuple[int, ...]],
        is_open: bool,
        levels: int,
    ) -> Self | None:
        """Find counters that serve all these models, if each direction's couplings have one size.

        `kinds` lists the kinds of bond in each direction. Traced couplings are taken to have one
        size throughout, and `weights` checks that.
        """
        surveys = {}
        for own in dict.fromkeys(kinds):
            surveys[own] = [_size_and_zeros(model, own) for model in models]
            if any(math.isnan(size) for size, _ in surveys[own]):
                return None
        has_zeros = any(zeros for survey in surveys.values() for _, zeros in survey)
        by_size: dict[tuple[float, ...], list[int]] = {}
        for direction, own in enumerate(kinds):
            by_size.setdefault(tuple(size for size, _ in surveys[own]), []).append(direction)
        bundles = tuple(map(tuple, by_size.values()))
        merged = tuple(tuple(sorted({k for d in each for k in kinds[d]})) for each in bundles)
        states, is_ising = models[0].max_states, isinstance(models[0], Ising)
        return cls(states, is_ising, bundles, merged, is_open or has_zeros, has_zeros, levels)

    @property
    def count(self) -> int:
        """Count the classes, without listing them."""
        if self.is_ising:
            sizes = (self._halves * len(bundle) + 1 for bundle in self.bundles)
        else:
            free = self.states - (not self.has_absent_bonds)
            sizes = (math.comb(len(bundle) + free, free) for bundle in self.bundles)
        return self.levels * math.prod(sizes)

    @property
    def keys(self) -> tuple[int, ...]:
        """Give the number that `digits` spell for each class."""
        counters = self._counters
        if self.is_ising and self.has_absent_bonds:
            counters = np.column_stack(
                [counters[:, :-1] >> 1, counters[:, :-1] & 1, counters[:, -1]]
            )
        widths = [int(top).bit_length() for top in counters.max(axis=0)]
        return tuple((counters << np.cumsum([0, *widths[:-1]])).sum(axis=1).tolist())

    def digits(
        self, ends: Sequence[Array], present: Sequence[Array] | None, level: Sequence[Array]
    ) -> list[Array]:
        """Compute all the counters' binary digits, from the bits of each direction's neighbour.

        The digits that never change come last. XLA would store every choice made by them alone.
        """
        members = [[end] if self.is_ising else members_of(end) for end in ends]
        if present is not None:
            members = [[m & mask for m in own] for own, mask in zip(members, present, strict=True)]
        digits: list[Array] = []
        halves: list[Array] = []
        for bundle in self.bundles:
            by_state = list(zip(*(members[direction] for direction in bundle), strict=True))
            if present is None:
                digits += itertools.chain(*map(binary_sum, by_state[not self.is_ising :]))
            elif self.is_ising:
                half, *whole = binary_sum([~present[direction] for direction in bundle], *by_state)
                digits, halves = digits + whole[: len(bundle).bit_length()], [*halves, half]
            else:
                digits += itertools.chain(*map(binary_sum, by_state))
        return [*digits, *halves, *level]

    def weights(self, model: Pairwise) -> Weights:
        """Read each bundle's coupling and each level's fields off a model."""
        xp = array_module(model.coupling, model.field)
        couplings, bonds = zip(*(self._bundle(model, kinds) for kinds in self.kinds), strict=True)
        sites = [model.size]
        if self.is_ising:
            levels = field_levels(model.field, self.levels)
            fields = levels[:, None] * np.array([[-1, 1]], np.float32)
        else:
            fields = model.site_tables()[None]
        if self.levels > 1:
            sites = [xp.sum(level_numbers(model.field, levels) == n) for n in range(self.levels)]
        return Weights(xp.stack(couplings), fields, xp.array(bonds, float), xp.array(sites, float))

    def logits(self, weights: Weights) -> tuple[Float[AnyArray, "classes states"], AnyArray]:
        """Compute each state's share of -E in each class: that of the bonds, and of the field."""
        counters = self._counters
        counts = counters[:, :-1].reshape(len(counters), len(self.bundles), -1)
        degrees = np.array([[[len(bundle)] for bundle in self.bundles]])
        if self.is_ising:
            counts = (2 // self._halves * counts - degrees) * np.array([-1, 1])
        elif not self.has_absent_bonds:
            counts = np.concatenate([degrees - counts.sum(axis=2, keepdims=True), counts], axis=2)
        bonds = (weights.couplings[None, :, None] * counts.astype(np.float32)).sum(axis=1)
        return bonds, weights.fields[counters[:, -1]]

    @property
    def _halves(self) -> int:
        return 2 if self.has_absent_bonds else 1

    @property
    def _counted_states(self) -> range:
        """List the states with a counter. Where no bond is absent, state 0 has all the rest."""
        return range(0 if self.has_absent_bonds else 1, self.states)

    @property
    def _counters(self) -> Int[np.ndarray, "classes counters"]:
        def values(degree: int) -> list[tuple[int, ...]]:
            if self.is_ising:
                return [(count,) for count in range(self._halves * degree + 1)]
            every = itertools.product(range(degree + 1), repeat=len(self._counted_states))
            return [counts for counts in every if sum(counts) <= degree]

        levels = [(level,) for level in range(self.levels)]
        classes = itertools.product(*(values(len(bundle)) for bundle in self.bundles), levels)
        return np.array([sum(parts, ()) for parts in classes])

    def _bundle(self, model: Pairwise, kinds: tuple[int, ...]) -> tuple[AnyArray, AnyArray | float]:
        """Give a bundle's coupling, and count its bonds."""
        xp = array_module(model.coupling)
        if np.ndim(model.coupling) == 0:
            return xp.asarray(model.coupling), float(model.structure.bond_count)
        size, nonzero, has_zeros = _survey(model, kinds)
        return xp.where(has_zeros & (not self.has_zero_couplings), np.nan, size), nonzero


def members_of(bits: Array) -> list[Array]:
    """Mark the lanes that are in each state, from bits of shape (states - 1, ...)."""
    members, higher = [bits[-1:]], bits[-1:]
    for place in reversed(range(len(bits) - 1)):
        bit = bits[place : place + 1]
        members, higher = [bit & ~higher, *members], higher | bit
    return [~higher, *members]


def bit_log_odds(logits: Float[AnyArray, "*shape states"]) -> Float[AnyArray, "*shape states-1"]:
    """Compute the log odds of each state from 1 on, against all lower states together."""
    xp = np if isinstance(logits, np.ndarray) else jnp

    def against_lower(state: int) -> AnyArray:
        # Differences first, since a large logit would swallow the ln 2 of two that tie.
        gaps = (logits[..., lower] - logits[..., state] for lower in range(state))
        return -functools.reduce(xp.logaddexp, gaps)

    with np.errstate(invalid="ignore"):
        return xp.stack([against_lower(state) for state in range(1, logits.shape[-1])], axis=-1)


def count_levels(model: Pairwise) -> int:
    """Count the different fields, or return more than `MOST_FIELD_LEVELS` if they are unknown."""
    is_ising = isinstance(model, Ising)
    if np.ndim(model.field) == (0 if is_ising else 1):
        return 1
    if is_traced(model.field) or not is_ising:
        return MOST_FIELD_LEVELS + 1
    rest, count = np.ravel(_in_float32(model.field)), 0
    while len(rest) and count <= MOST_FIELD_LEVELS:
        rest, count = rest[rest != rest[0]], count + 1
    return count


def field_levels(field: AnyArray, count: int) -> Float[AnyArray, " count"]:
    """List the fields in rising order, repeating the last if they are too few.

    Fields that are equal in float32 share a level, which is the middle of their range.
    """
    xp = array_module(field)
    if np.ndim(field) == 0:
        return xp.asarray(field)[None]
    rounded, levels = _in_float32(field), []
    current, highest = rounded.min(), rounded.max()
    for _ in range(count):
        members = rounded == current
        least = xp.where(members, field, np.inf).min()
        most = xp.where(members, field, -np.inf).max()
        levels.append(least + (most - least) / 2)
        last, current = current, xp.where(rounded > current, rounded, highest).min()
    return xp.where(last == highest, xp.stack(levels), np.nan)


def level_numbers(field: AnyArray, levels: Float[AnyArray, " count"]) -> AnyArray:
    """Find each site's place among the `field_levels`."""
    rounded = _in_float32(field)
    return sum((rounded > lower for lower in _in_float32(levels)[:-1]), np.zeros((), np.int8))


def _in_float32(values: AnyArray) -> AnyArray:
    """Round as a device does, so that its masks and the host's tables number the levels alike."""
    xp = array_module(values)
    rounded = xp.asarray(values).astype(np.float32)
    return xp.where(xp.abs(rounded) < np.finfo(np.float32).tiny, np.float32(0), rounded)


def has_one_size(model: Pairwise, kinds: tuple[int, ...]) -> bool:
    """Say whether the couplings of these kinds could be a bundle."""
    return not math.isnan(_size_and_zeros(model, kinds)[0])


def _size_and_zeros(model: Pairwise, kinds: tuple[int, ...]) -> tuple[float, bool]:
    if np.ndim(model.coupling) == 0 or is_traced(model.coupling):
        return 1.0, False
    size, _, has_zeros = _survey(model, kinds)
    return float(size), bool(has_zeros)


def _survey(model: Pairwise, kinds: tuple[int, ...]) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Survey the bonds of these kinds.

    It gives the one value besides 0 that |J| takes, or J for Potts states, or NaN if there are
    several. It also counts the bonds with that value, and says whether the others are any.
    """
    xp, structure = array_module(model.coupling), model.structure
    coupling = xp.asarray(model.coupling)
    if isinstance(structure, Graph):
        known, bonds = coupling, structure.bond_count
    else:
        rows = [(coupling[kind], _has_bond(structure, kind)) for kind in kinds]
        known = xp.stack([xp.broadcast_to(xp.where(has, x, 0), structure.cells) for x, has in rows])
        bonds = sum(int(has.sum()) * math.prod(structure.cells) // has.size for _, has in rows)
    known = xp.abs(known) if isinstance(model, Ising) else known
    size, nonzero = xp.where(known.max() > 0, known.max(), known.min()), xp.count_nonzero(known)
    has_others = xp.any((known != size) & (known != 0))
    return xp.where(has_others, np.nan, size), nonzero, (nonzero > 0) & (nonzero < bonds)


def _has_bond(lattice: Lattice | UnitCellLattice, kind: int) -> np.ndarray:
    if isinstance(lattice, Lattice):
        return lattice.has_bond(kind)
    return lattice.has_bond(lattice.bonds[kind])
