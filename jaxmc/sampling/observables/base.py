"""What the built-in observables of Ising and Potts models share."""

import abc
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.models import Model
from jaxmc.models.pairwise import Pairwise
from jaxmc.sampling.measurement import Observed
from jaxmc.sampling.observers import Observer


class Watchful(Observer):
    """An observer whose own diagnostics count towards the run's verdict."""

    @abc.abstractmethod
    def result(self, carry: Any, sweeps: Int[Array, ""]) -> Observed: ...

    def problems(self, result: Observed) -> Int[Array, ""]:
        return result.problems


def pairwise(name: str, model: Model) -> Pairwise:
    if not isinstance(model, Pairwise):
        raise ValueError(
            f'the observer "{name}" needs an Ising or Potts model, got a {model.describe()}'
        )
    return model


def values_of(model: Model) -> tuple[int, ...]:
    return tuple(int(model.values_of(state)) for state in range(model.max_states))


def unit_vectors(spins: Array, values: tuple[int, ...]) -> Float[Array, " components *shape"]:
    """Each state as a corner of a regular simplex: unlike ones have the product -1 / (q - 1)."""
    states = len(values)
    if states == 2:
        return jnp.where(spins == values[1], 1.0, -1.0).astype(float)[None]
    members = jnp.stack([spins == value for value in values]).astype(float)
    return (members - 1 / states) * math.sqrt(states / (states - 1))
