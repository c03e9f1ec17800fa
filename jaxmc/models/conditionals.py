"""Local conditionals: the distribution of each variable given all the others.

The logit of state s of variable i is -E(x with x_i = s), up to a constant for each variable, so
p(x_i = s | rest) is the softmax of beta times the logits. Rao-Blackwellised marginals average
these conditionals, and the pseudo-likelihood multiplies them.

`Model._conditionals` returns the implementation that suits a model. The default, given here, reads
the factor tables. Pairwise models and Markov logic have faster ones of their own.
"""

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.models.factors import flat_tables, strides
from jaxmc.support.pytree import AnyArray, PyTree, static

if TYPE_CHECKING:
    from jaxmc.models.base import Model


class LocalConditionals(PyTree, abc.ABC):
    """The logits of every variable at once, as `logits(statistics(states))`.

    The statistics do not depend on the parameters, so learning computes them once for each example.
    Index arrays are leaves, which keeps them out of the compiled program.
    """

    def statistics(self, states: Int[Array, " variables"]) -> Array:
        """Return what `logits` needs to know of one configuration."""
        return states

    @abc.abstractmethod
    def logits(self, statistics: Array) -> Float[Array, "states variables"]:
        """Compute -E with each variable in each state, up to a constant for each variable.

        A logit is linear in the parameters or -inf. It is arbitrary for a padding state.
        """

    @abc.abstractmethod
    def with_parameters(self, model: "Model") -> Self:
        """Take the parameters, which may be traced, of a model with the same structure."""


class TableConditionals(LocalConditionals):
    """Logits gathered from one flat vector of all the tables.

    An *edge* of the factor graph joins a factor to one of its variables. The size of the compiled
    program does not depend on how many shapes the tables have.
    """

    entries: Float[AnyArray, " entries"]
    offsets: Int[AnyArray, " factors"]
    factor: Int[AnyArray, " edges"]
    variable: Int[AnyArray, " edges"]
    stride: Int[AnyArray, " edges"]
    states: int = static()

    @classmethod
    def of(cls, model: "Model") -> Self:
        """List the edges of the model's factor graph."""
        blocks = model.factor_blocks()
        sizes, edges, factors = [np.zeros(0, int)], [np.zeros((3, 0), int)], 0
        for scopes, tables in blocks:
            shape = tables.shape[1:]
            numbers = factors + np.arange(len(scopes))[:, None]
            edges.append(np.reshape(np.broadcast_arrays(numbers, scopes, strides(shape)), (3, -1)))
            sizes.append(np.full(len(scopes), math.prod(shape)))
            factors += len(scopes)
        size = np.concatenate(sizes)
        factor, variable, stride = np.concatenate(edges, axis=1).astype(np.int32)
        offsets = (np.cumsum(size) - size).astype(np.int32)
        return cls(flat_tables(blocks), offsets, factor, variable, stride, model.max_states)

    def with_parameters(self, model: "Model") -> Self:
        return dataclasses.replace(self, entries=flat_tables(model.factor_blocks()))

    def logits(self, statistics: Int[Array, " variables"]) -> Float[Array, "states variables"]:
        chex.assert_rank(statistics, 1)
        own = statistics[self.variable] * self.stride
        current = self.offsets + jax.ops.segment_sum(own, self.factor, len(self.offsets))
        steps = self.stride[:, None] * jnp.arange(self.states)[None]
        # A padding state reads some other entry.
        terms = jnp.take(self.entries, (current[self.factor] - own)[:, None] + steps, mode="clip")
        return jax.ops.segment_sum(terms, self.variable, len(statistics)).T
