"""The exact distribution of a narrow set of variables, given all the others."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from jaxmc.exact.cliques import Cliques, calibrate, draw
from jaxmc.exact.cliques.hypergraph import padded, strides_of
from jaxmc.exact.cliques.layout import plan_cliques_until
from jaxmc.models import FactorBlock, Model
from jaxmc.models.factors import restrict
from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.pytree import PyTree


class Block(PyTree):
    """Its tables are slices of the model's, which the states outside it choose.

    They are gathered from `flat_entries`, so the program's size does not depend on their shapes.
    """

    variables: Int[Any, " inside"]
    cliques: Cliques
    entry: Int[Any, " entries"]
    """Where each entry lies while everything outside is in state 0."""
    factor: Int[Any, " entries"]
    scopes: Int[Any, "factors arity"]
    strides: Int[Any, "factors arity"]
    """Zero for padding, and for the variables inside."""

    @classmethod
    def of(
        cls, model: Model, inside: Bool[np.ndarray, " variables"], deadline: Deadline = NEVER
    ) -> Self:
        """Raises IntractableError if the variables `inside`, which are free, are not narrow."""
        sizes = model.cardinalities
        all_scopes = [scopes for scopes, _ in model.factor_blocks() if len(scopes)]
        arity = max([1, *(each.shape[1] for each in all_scopes)])
        widened = (padded(each, arity, -1) for each in all_scopes)
        scopes = np.concatenate([np.zeros((0, arity), int), *widened])
        shapes = np.where(scopes < 0, 1, sizes[scopes])
        ends, first = np.cumsum(shapes.prod(axis=1)), 0
        parts: list[FactorBlock] = []
        for each in all_scopes:
            shape = (len(each), *sizes[each[0]])
            numbered = FactorBlock(each, first + np.arange(math.prod(shape)).reshape(shape))
            sliced = restrict(numbered, ~inside, np.zeros(model.size, int))
            parts += [part for part in sliced if part.scopes.shape[1]]
            first += math.prod(shape)
        entry = np.concatenate([np.zeros(0, int), *(part.log_tables.ravel() for part in parts)])
        touched, factor = np.unique(np.searchsorted(ends, entry, "right"), return_inverse=True)
        strides = np.where((scopes < 0) | inside[scopes], 0, strides_of(shapes))
        number = np.cumsum(inside) - 1
        cliques = plan_cliques_until(
            deadline, sizes[inside], [number[part.scopes] for part in parts]
        )
        indices = entry, factor, np.maximum(scopes[touched], 0), strides[touched]
        variables = np.flatnonzero(inside).astype(np.int32)
        return cls(variables, cliques, *(each.astype(np.int32) for each in indices))

    def slices(self, entries: Float[Array, " all"], states: Int[Array, " variables"]) -> Array:
        """The entries that these states leave open."""
        offsets = jnp.sum(states[self.scopes] * self.strides, axis=1)
        return entries[self.entry + offsets[self.factor]]

    def probabilities(self, slices: Float[Array, " entries"]) -> Float[Array, "inside states"]:
        return calibrate(self.cliques, _as_tables(slices)).probabilities

    def redrawn(self, key: Key[Array, ""], slices: Array, states: Array) -> Array:
        return states.at[self.variables].set(draw(key, self.cliques, _as_tables(slices)))


@jax.jit
def flat_entries(model: Model) -> Float[Array, " all"]:
    """Every table, each less its own largest entry, in one vector."""
    entries = [jnp.zeros(0)]
    for scopes, tables in model.factor_blocks():
        rows = jnp.reshape(tables, (len(scopes), math.prod(tables.shape[1:])))
        peaks = rows.max(axis=1, keepdims=True)
        entries.append(jnp.ravel(rows - jnp.where(jnp.isneginf(peaks), 0.0, peaks)))
    return jnp.concatenate(entries)


def _as_tables(slices: Array) -> list[Array]:
    return [slices[None]] if len(slices) else []
