"""Permutation groups, their orbits, and means over orbits.

The orbits are the connected components of the graph that joins each variable i to g(i), for every
generator g. Replacing an estimate by its mean over an orbit is Rao-Blackwellisation, so it never
raises the mean squared error (Niepert, 2013).
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.sparse import csgraph

from jaxmc.support.pytree import PyTree, static

_GOLDEN_FRACTION = 0x9E3779B9


class Orbits(PyTree):
    """Classes of variables that symmetries exchange, and that therefore share one marginal.

    Attributes:
        index: each flat variable's orbit. Orbits are numbered in order of their first variables.
        sizes: the number of variables in each orbit.
        count: the number of orbits.
    """

    index: Int[np.ndarray, " variables"]
    sizes: Int[np.ndarray, " orbits"]
    count: int = static()


def singletons(variables: int) -> Orbits:
    """Return the orbits of the trivial group."""
    return Orbits(np.arange(variables, dtype=np.int32), np.ones(variables, np.int32), variables)


def generated_by(generators: Iterable[np.ndarray], variables: int) -> Orbits:
    """Find the components of the graph that joins each variable to its images."""
    labels, count = np.arange(variables, dtype=np.int32), variables
    # One generator at a time, on the orbits so far, so that memory does not grow with their number.
    for permutation in generators:
        images = labels[permutation]
        moved = images != labels
        if moved.any():
            count, merged = components(labels[moved], images[moved], count)
            labels = merged[labels]
    return from_labels(labels)


def joined(some: Orbits, others: Orbits) -> Orbits:
    """Find the orbits of the group that two groups generate together."""
    labels = components(some.index, some.count + others.index, some.count + others.count)[1]
    return from_labels(labels[some.index])


def components(ends: np.ndarray, others: np.ndarray, vertices: int) -> tuple[int, np.ndarray]:
    """Count the components of the graph with these edges, and label each vertex with its own."""
    graph = scipy.sparse.coo_array((np.ones(len(ends), bool), (ends, others)), (vertices, vertices))
    return csgraph.connected_components(graph, directed=False)


def from_labels(labels: Int[np.ndarray, " variables"]) -> Orbits:
    """Build orbits from any numbering of them."""
    first = np.full(labels.max() + 1, len(labels), np.int32)
    np.minimum.at(first, labels, np.arange(len(labels), dtype=np.int32))
    return from_first_members(first[labels])


def from_first_members(first: Int[np.ndarray, " variables"]) -> Orbits:
    """Build orbits from the first variable of each variable's orbit."""
    is_first = first == np.arange(len(first), dtype=np.int32)
    index = (np.cumsum(is_first, dtype=np.int32) - 1)[first]
    sizes = np.bincount(index).astype(np.int32)
    return Orbits(index, sizes, len(sizes))


def orbit_mean(values: ArrayLike, orbits: Orbits) -> Float[Array, " variables *rest"]:
    """Replace each value by the mean over its variable's orbit (Niepert, Lemma 3).

    >>> import jaxmc
    >>> from jaxmc.symmetry import find_orbits
    >>> orbit_mean([1.0, 5.0, 2.0], find_orbits(jaxmc.ising(3, periodic=False))).tolist()
    [1.5, 5.0, 1.5]
    """
    return per_orbit_mean(values, orbits)[orbits.index]


def per_orbit_mean(values: ArrayLike, orbits: Orbits) -> Float[Array, " orbits *rest"]:
    """Average `values`, whose first axis runs over the flat variables, within each orbit."""
    if not isinstance(orbits, Orbits):
        raise TypeError(f"orbits must come from find_orbits, got {type(orbits).__name__}")
    values = jnp.asarray(values)
    if values.shape[:1] != orbits.index.shape:
        raise ValueError(
            f"values must have one row for each of {len(orbits.index)} variables, "
            f"got shape {values.shape}"
        )
    values = values.astype(jnp.promote_types(values.dtype, jnp.float32))
    return values if orbits.count == len(values) else _means(values, orbits)


@jax.jit
def _means(values: Array, orbits: Orbits) -> Array:
    # Under an outer jit the orbits are constants, which XLA would fold very slowly.
    orbits = jax.lax.optimization_barrier(orbits)
    chex.assert_equal_shape_prefix([values, orbits.index], 1)
    size = orbits.sizes.astype(values.dtype).reshape(-1, *(1,) * (values.ndim - 1))
    rough = _totals(values, orbits) / size
    # Equal terms all round the same way. Their residuals are small, and so is the error in those.
    correction = _totals(values - rough[orbits.index], orbits) / size
    return rough + jnp.where(jnp.isfinite(correction), correction, 0)


def _totals(values: Array, orbits: Orbits) -> Array:
    """Sum each orbit of n values in two levels, through about sqrt(n) partial sums.

    One level adds term by term, and so stalls in float32 after 2^24 terms.
    """
    if orbits.count == 1:
        return values.sum(axis=0, keepdims=True)
    bins = jnp.sqrt(orbits.sizes.astype(jnp.float32)).astype(jnp.int32)
    most_bins = math.isqrt(len(values) * orbits.count) + orbits.count  # By Cauchy-Schwarz.
    # Fibonacci hashing in 16 bits, since a plain remainder would resonate with a lattice's strides.
    fraction = (jnp.arange(len(values), dtype=jnp.uint32) * jnp.uint32(_GOLDEN_FRACTION)) >> 16
    within = (fraction * bins.astype(jnp.uint32)[orbits.index]) >> 16
    bin_of = (jnp.cumsum(bins) - bins)[orbits.index] + within.astype(jnp.int32)
    subtotals = jax.ops.segment_sum(values, bin_of, num_segments=most_bins)
    owner = jnp.repeat(jnp.arange(orbits.count), bins, total_repeat_length=most_bins)
    return jax.ops.segment_sum(subtotals, owner, num_segments=orbits.count)


class Permutation(NamedTuple):
    """A permutation that sends `sources` to `images` and leaves the rest in place."""

    sources: np.ndarray
    images: np.ndarray

    @classmethod
    def of(cls, permutation: np.ndarray) -> "Permutation":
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
        """Return the column of a variable, or None if it belongs to several items at once."""

    def orbit_size(self, members: Sequence[int]) -> int:
        """Count the tuples in the orbit of `members` under this subgroup."""


@dataclasses.dataclass(frozen=True)
class Group:
    """A group and its orbits. `source` says what it is, and `note` why it may be small."""

    orbits: Orbits
    generators: Callable[[], Iterable[Permutation]]
    source: str
    note: str | None = None
    exchangeable: Exchangeable | None = None
    is_cut_short: bool = False
    """Whether a deadline ended the search, so that more time might give a larger group."""


def trivial(variables: int, note: str | None = None) -> Group:
    """Return the group that moves nothing."""
    return Group(singletons(variables), tuple, "no symmetry", note)


def unsearched(variables: int) -> Group:
    """Give the trivial group, for a search that ran out of time before it proved anything."""
    return dataclasses.replace(trivial(variables), is_cut_short=True)


def symmetric_group_generators(items: np.ndarray) -> Iterable[Permutation]:
    """Yield a swap and a cycle, which generate all orders of the first axis of `items`."""
    for length in sorted({2, len(items)}) if len(items) > 1 else ():
        yield Permutation(
            items[:length].reshape(-1), np.roll(items[:length], 1, axis=0).reshape(-1)
        )
