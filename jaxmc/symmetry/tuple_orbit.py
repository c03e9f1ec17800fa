"""The orbit of an ordered tuple of variables, and the orbit Hamming weights over it."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmc.support.pytree import PyTree, static


class TupleOrbit(PyTree, abc.ABC):
    """The tuples that symmetries send one tuple to. They all have the same joint marginal.

    Attributes:
        size: the number of tuples in the orbit.
        shape: the cardinality of each member.
        variables: the number of variables in the model.
    """

    size: int = static()
    shape: tuple[int, ...] = static()
    variables: int = static()

    def shares(self, states: Int[ArrayLike, " variables"]) -> Float[Array, "*shape"]:
        """The share of the orbit's tuples that show each assignment (Niepert, Lemma 3)."""
        states = jnp.asarray(states)
        if states.shape != (self.variables,):
            raise ValueError(
                f"states must be one flat configuration of shape ({self.variables},), "
                f"got shape {states.shape}"
            )
        return _compiled_shares(self, states)

    @abc.abstractmethod
    def _shares(self, states: Int[Array, " variables"]) -> Float[Array, " assignments"]: ...


@jax.jit
def _compiled_shares(orbit: TupleOrbit, states: Int[Array, " variables"]) -> Float[Array, "*shape"]:
    return orbit._shares(states.astype(jnp.int32)).reshape(orbit.shape)


class ListedOrbit(TupleOrbit):
    """Every tuple of the orbit, written out."""

    tuples: Int[Any, "size members"]

    def _shares(self, states: Int[Array, " variables"]) -> Float[Array, " assignments"]:
        return histogram(states, self.tuples, self.shape) / self.size


def histogram(
    states: Int[Array, " variables"], tuples: Int[Any, "tuples members"], shape: tuple[int, ...]
) -> Int[Array, " assignments"]:
    """How many of the tuples show each assignment."""
    # Under an outer jit the tuples are constants, which XLA would fold very slowly.
    shown = states[jax.lax.optimization_barrier(jnp.asarray(tuples).T)]
    assignment = jnp.ravel_multi_index(tuple(shown), shape, mode="clip")
    return jax.ops.segment_sum(jnp.ones_like(assignment), assignment, math.prod(shape))
