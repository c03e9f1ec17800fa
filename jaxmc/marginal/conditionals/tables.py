"""Conditionals of a factor graph, gathered from one flat table."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.marginal.conditionals.base import Conditionals
from jaxmc.models import Model
from jaxmc.support.pytree import array_module, static


class TableConditionals(Conditionals):
    """A *link* is one variable of one factor. The program's size does not depend on the shapes."""

    entries: Float[Any, " entries"]
    offsets: Int[Any, " factors"]
    factor: Int[Any, " links"]
    variable: Int[Any, " links"]
    stride: Int[Any, " links"]
    states: int = static()

    @classmethod
    def of(cls, model: Model) -> Self:
        blocks = model.factor_blocks()
        sizes, links, factors = [np.zeros(0, int)], [np.zeros((3, 0), int)], 0
        for scopes, tables in blocks:
            shape = tables.shape[1:]
            strides = np.array([math.prod(shape[place + 1 :]) for place in range(len(shape))], int)
            numbers = factors + np.arange(len(scopes))[:, None]
            links.append(np.reshape(np.broadcast_arrays(numbers, scopes, strides), (3, -1)))
            sizes.append(np.full(len(scopes), math.prod(shape)))
            factors += len(scopes)
        size = np.concatenate(sizes)
        flat = [tables.reshape(-1) for _, tables in blocks]
        # The spare entry keeps the table of a model with no factors from being empty.
        entries = array_module(flat).concatenate([*flat, np.zeros(1)])
        factor, variable, stride = np.concatenate(links, axis=1).astype(np.int32)
        offsets = (np.cumsum(size) - size).astype(np.int32)
        return cls(entries, offsets, factor, variable, stride, model.max_states)

    def log_weights(self, states: Int[Array, " variables"]) -> Float[Array, "variables states"]:
        own = states[self.variable] * self.stride
        current = self.offsets + jax.ops.segment_sum(own, self.factor, len(self.offsets))
        steps = self.stride[:, None] * jnp.arange(self.states)[None]
        # A padding state reads some other entry, and is masked later.
        terms = jnp.take(self.entries, (current[self.factor] - own)[:, None] + steps, mode="clip")
        return jax.ops.segment_sum(terms, self.variable, len(states))
