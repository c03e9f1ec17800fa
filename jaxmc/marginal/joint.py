"""Joint marginals of tuples of variables, by the orbit Hamming weight (Niepert, Lemma 3)."""

import functools
import math
from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.marginal.distribution import Distribution
from jaxmc.marginal.frequencies import MeanTotals, flat_states
from jaxmc.marginal.labels import Labels, is_collection
from jaxmc.models import Model
from jaxmc.sampling.observers import Snapshot
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import array_module
from jaxmc.symmetry import TupleOrbit

Tuples: TypeAlias = tuple[tuple[int, ...], ...]

# Each tuple adds to the compiled program, and each entry to every chain's memory.
MOST_TUPLES = 256
MOST_ENTRIES = 2**16


def checked_tuples(model: Model, joint: Any) -> Tuples:
    """The flat indices of each tuple's variables."""
    expected = "joint must be a list of tuples of variables, such as [(0, 1), (2, 3, 4)]"
    if joint is None:
        return ()
    if not is_collection(joint) or not all(map(is_collection, joint := list(joint))):
        raise TypeError(f"{expected}; got {joint!r}")
    if len(joint) > MOST_TUPLES:
        raise IntractableError(f"joint takes at most {MOST_TUPLES} tuples, got {len(joint)}")
    try:
        tuples = tuple(tuple(map(model.index, each)) for each in joint)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{expected}: {error}") from None
    for given, variables in zip(joint, tuples, strict=True):
        if not variables or len(set(variables)) < len(variables):
            raise ValueError(f"each tuple in joint must name distinct variables, got {given!r}")
    entries = sum(math.prod(table_shape(model, each)) for each in tuples)
    if entries > MOST_ENTRIES:
        raise IntractableError(
            f"the tables of joint may have 2^16 entries in all, got 2^{math.log2(entries):.1f}"
        )
    return tuples


def table_shape(model: Model, variables: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(model.cardinalities[list(variables)].tolist())


class JointFrequencies(MeanTotals):
    """Every entry of every table, one after another, as a share of its tuple's orbit."""

    model: Model
    orbits: tuple[TupleOrbit, ...]

    def totals(self, snapshot: Snapshot) -> Float[Array, "entries 1"]:
        states = flat_states(self.model, snapshot)
        return jnp.concatenate([orbit.shares(states).reshape(-1, 1) for orbit in self.orbits])


def possible_entries(
    model: Model, variables: tuple[int, ...], possible: Bool[Any, "variables max_states"]
) -> Bool[Any, "*table"]:
    sides = zip(variables, table_shape(model, variables), strict=True)
    return functools.reduce(_both, (possible[variable, :side] for variable, side in sides))


def labelled(labels: Labels, variables: tuple[int, ...], table: Any, errors: Any) -> Distribution:
    return Distribution.of(table, errors, labels, [labels.variable(each) for each in variables])


def _both(first: Any, second: Any) -> Any:
    return first[..., None] & array_module(second).reshape(second, (1,) * first.ndim + (-1,))
