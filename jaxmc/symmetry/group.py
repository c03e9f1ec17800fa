"""A group of symmetries, in the forms that orbits of variables and of tuples need."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxmc.symmetry.orbits import Orbits, singletons


class Move(NamedTuple):
    """A permutation that sends `sources` to `images` and leaves the rest in place."""

    sources: np.ndarray
    images: np.ndarray

    @classmethod
    def of(cls, permutation: np.ndarray) -> "Move":
        sources = np.flatnonzero(permutation != np.arange(len(permutation))).astype(np.int32)
        return cls(sources, permutation[sources])

    def dense(self, size: int) -> np.ndarray:
        permutation = np.arange(size, dtype=np.int32)
        permutation[self.sources] = self.images
        return permutation


class Column(NamedTuple):
    """Like variables, one for each item of a class: `Smokes(x)` for every person x.

    Every permutation of a class's items is a symmetry. It moves all the class's columns in step,
    and no other column.
    """

    owner: int
    variables: np.ndarray


class Exchangeable(Protocol):
    """A subgroup that is a product of full symmetric groups."""

    def column(self, variable: int) -> Column | None:
        """The column of a variable, or None if it belongs to several items at once."""

    def orbit_size(self, members: Sequence[int]) -> int:
        """The size of a tuple's orbit under this subgroup."""


@dataclasses.dataclass(frozen=True)
class Group:
    """`moves()` generate the group. `source` says what it is, and `note` why it may be small."""

    orbits: Orbits
    moves: Callable[[], Iterable[Move]]
    source: str
    note: str | None = None
    exchangeable: Exchangeable | None = None
    is_cut_short: bool = False
    """Whether a deadline ended the search, so that more time might give a larger group."""


def trivial(variables: int, note: str | None = None) -> Group:
    return Group(singletons(variables), tuple, "no symmetry", note)


def unsearched(variables: int) -> Group:
    """Give the trivial group, for a search that ran out of time before it proved anything."""
    return dataclasses.replace(trivial(variables), is_cut_short=True)


def every_order(items: np.ndarray) -> Iterable[Move]:
    """A swap and a cycle, which generate every permutation of the first axis of `items`."""
    for length in sorted({2, len(items)}) if len(items) > 1 else ():
        yield Move(items[:length].reshape(-1), np.roll(items[:length], 1, axis=0).reshape(-1))
