"""The index tables of the clause kernels.

The state has a word for every literal. A tile's words lie together as (sign, state, variable).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxmc.kernels.clauses.form import Weights
from jaxmc.kernels.clauses.lanes import LANES
from jaxmc.kernels.clauses.tallies import Tally, scores
from jaxmc.support.pytree import PyTree, static


class Tiles(PyTree):
    """One stage. Slots are (state, variable), and padding has the variable -1 and one state."""

    first_row: int = static()
    states: int = static()
    start: Int[Any, " tiles"]
    variables: Int[Any, "tiles places"]
    cardinalities: Int[Any, "tiles places"]
    tallies: tuple[Tally, ...]

    @property
    def rows(self) -> int:
        """How many words a tile has."""
        return 2 * self.states * self.variables.shape[-1]

    def read(self, words: Array) -> Array:
        """One tile's part of an array that is laid out like the state."""
        return jax.lax.dynamic_slice_in_dim(words, self.start, self.rows)


class Formulas(PyTree):
    """One block of whole formulas. They are numbered from 1, block after block."""

    negated: bool = static()
    rows: Int[Any, "clauses width formulas"]
    sources: Int[Any, " formulas"]


class Layout(PyTree):
    """`cluster_of` numbers the sets of free variables that hard formulas may join."""

    stages: tuple[Tiles, ...]
    energy: tuple[Tally, ...]
    formulas: tuple[Formulas, ...]
    row_of_literal: Int[Any, " literals"]
    literal_of_row: Int[Any, " rows"]
    free_variable_of_row: Int[Any, " rows"]
    cluster_of: Int[Any, " variables"]
    clusters: int = static()
    may_be_hard: bool = static()
    weights: Any = None

    def weighted(self, weights: Weights) -> "Layout":
        def fill(part: Any) -> Any:
            return part.weighted(weights) if isinstance(part, Tally) else part

        filled = jax.tree.map(fill, self, is_leaf=lambda part: isinstance(part, Tally))
        return dataclasses.replace(filled, weights=weights)

    def totals(self, state: Array, only_hard: bool = False) -> tuple[Array, Array]:
        """In each lane, the weights of the false formulas, and the number of violations."""
        soft = violations = jnp.zeros(LANES)
        for tally in self.energy:
            if tally.kind.may_be_hard or not only_hard:
                lost, broken = scores([tally], state, tally.rows.shape[-1:])
                soft, violations = soft - lost.sum(axis=0), violations + broken.sum(axis=0)
        return soft, violations
