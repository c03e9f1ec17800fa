"""Orbits that are counted instead of listed, because their classes are fully exchangeable.

A uniform tuple of such an orbit draws distinct items from each class. So its assignment follows
from how many items there are of each *kind*: each joint state of the columns that the tuple uses.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.pytree import static
from jaxmc.symmetry.closure import listed_orbit
from jaxmc.symmetry.group import Group
from jaxmc.symmetry.rows import distinct_rows
from jaxmc.symmetry.tuple_orbit import TupleOrbit, histogram

MOST_COUNTED_ENTRIES = 2**22


class Urn(NamedTuple):
    """A class of `items`, of which the tuple `draws` some. `shape` has each column's states."""

    items: int
    draws: int
    shape: tuple[int, ...]


class CountedOrbit(TupleOrbit):
    """The draws from some classes, in each place that the whole group moves those classes to.

    Attributes:
        urns: the classes that the tuple draws from.
        tables: for each urn, its variables in each place.
        assignments: the tuple's assignment for each sequence of kinds drawn.
    """

    urns: tuple[Urn, ...] = static()
    tables: tuple[Int[Any, "places items columns"], ...]
    assignments: Int[Any, " sequences"]

    def _shares(self, states: Int[Array, " variables"]) -> Float[Array, " assignments"]:
        def in_one_place(tables: tuple[Array, ...]) -> Array:
            chances = jnp.ones(1)
            for urn, table in zip(self.urns, tables, strict=True):
                drawn = _without_replacement(histogram(states, table, urn.shape), urn)
                chances = jnp.outer(chances, drawn).reshape(-1)
            return chances

        chances = jax.vmap(in_one_place)(self.tables).mean(axis=0)
        return jax.ops.segment_sum(chances, self.assignments, math.prod(self.shape))


def _without_replacement(counts: Int[Array, " kinds"], urn: Urn) -> Float[Array, " sequences"]:
    """The chance of each sequence of kinds. Nothing cancels, so a zero is exactly zero."""
    chances, left = jnp.ones(1), counts[None]
    for draw in range(urn.draws):
        if draw:
            left = (left[:, None] - jnp.eye(len(counts), dtype=int)[None]).reshape(-1, len(counts))
        chances = (chances[:, None] * jnp.maximum(left, 0) / (urn.items - draw)).reshape(-1)
    return chances


def counted_orbit(
    members: Sequence[int], group: Group, states: np.ndarray, deadline: Deadline = NEVER
) -> CountedOrbit | None:
    """None unless the orbit is proved to consist of all the draws from some classes."""
    layout = _layout(members, group)
    if layout is None:
        return None
    tables, draws, axes = layout
    urns = tuple(
        Urn(len(table), count, tuple(states[table[0]].tolist()))
        for table, count in zip(tables, draws, strict=True)
    )
    sides = [side for urn in urns for side in urn.shape * urn.draws]
    each = math.prod(math.perm(urn.items, urn.draws) for urn in urns)
    cost = math.prod(sides) + sum(table.size for table in tables)
    if cost > min(each * len(members), MOST_COUNTED_ENTRIES):
        return None
    places = _places(tables, group, MOST_COUNTED_ENTRIES // cost, deadline)
    if places is None:
        return None
    shape = tuple(states[list(members)].tolist())
    sequences, assignments = np.arange(math.prod(sides), dtype=np.int32), np.zeros((), np.int32)
    for axis in axes:
        shown = sequences // math.prod(sides[axis + 1 :]) % sides[axis]
        assignments = assignments * sides[axis] + shown
    return CountedOrbit(each * len(places[0]), shape, len(states), urns, places, assignments)


def _layout(
    members: Sequence[int], group: Group
) -> tuple[list[np.ndarray], list[int], list[int]] | None:
    """Each class's (items, columns) table and draws; each member's (class, draw, column), flat."""
    columns: dict[int, dict[int, np.ndarray]] = {}
    items: dict[int, dict[int, int]] = {}
    seats = []
    for member in members:
        column = group.exchangeable.column(member) if group.exchangeable else None
        if column is None:
            return None
        owner, variables = column
        used, drawn = columns.setdefault(owner, {}), items.setdefault(owner, {})
        used[variables[0]] = variables
        draw = drawn.setdefault(int((variables == member).argmax()), len(drawn))
        seats.append((owner, draw, list(used).index(variables[0])))
    order = [
        (owner, *seat)
        for owner in columns
        for seat in np.ndindex(len(items[owner]), len(columns[owner]))
    ]
    tables = [np.column_stack(list(used.values())) for used in columns.values()]
    return tables, [len(drawn) for drawn in items.values()], [order.index(seat) for seat in seats]


def _places(
    tables: list[np.ndarray], group: Group, most: int, deadline: Deadline
) -> tuple[np.ndarray, ...] | None:
    """The images of the tables under the whole group, if they are few and share no tuple."""
    ends = np.cumsum([table.size for table in tables])[:-1]

    def unpacked(rows: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(rows, ends, axis=1), tables, strict=True)
        return [part.reshape(len(rows), *table.shape) for part, table in parts]

    def with_sorted_items(rows: np.ndarray) -> np.ndarray:
        parts = [np.take_along_axis(part, part[..., :1].argsort(1), 1) for part in unpacked(rows)]
        return np.hstack([part.reshape(len(rows), math.prod(part.shape[1:])) for part in parts])

    start = np.concatenate([table.reshape(-1) for table in tables])
    rows = listed_orbit(start, group, most, deadline, with_sorted_items)
    for part in unpacked(rows):
        images = distinct_rows(part.reshape(len(rows), -1))[0].reshape(-1, part.shape[2])
        if len(rows) > most or len(distinct_rows(images)[0]) < len(images):
            return None
    return tuple(unpacked(rows))
