"""Between a model and the vector that the optimiser sees."""

from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.learning.entries import Learn, chosen_entries, flattened, with_entries
from jaxmc.learning.tying import tied_classes
from jaxmc.models import Model
from jaxmc.support.pytree import PyTree, is_traced, static
from jaxmc.symmetry.find import Symmetry

Vector = Float[Array, " parameters"]


class Parameters(PyTree):
    """Tied entries share a parameter. An entry of -inf keeps its value, whatever its parameter."""

    start: Model
    index: Int[Any, " entries"]
    """Each entry's parameter, or `count` for an entry that is not learnt."""
    count: int = static()

    @classmethod
    def of(cls, model: Model, learn: Learn, symmetry: Symmetry) -> Self:
        chosen = chosen_entries(model, learn)
        if not is_traced(arrays := model._parameters()):
            chosen &= flattened(arrays) != -np.inf
        classes = tied_classes(model, chosen, symmetry)
        learnt, numbers = np.unique(classes[classes >= 0], return_inverse=True)
        if not len(learnt):
            raise ValueError(f"learn leaves no parameter to learn in this {model.describe()}")
        index = np.full(len(classes), len(learnt), np.int32)
        index[classes >= 0] = numbers
        return cls(model._without_constant(), index, len(learnt))

    def initial(self) -> Vector:
        entries = self.starting_entries()
        entries = jnp.where(jnp.isneginf(entries), 0, entries)
        return jax.ops.segment_max(entries, self.index, self.count + 1)[:-1]

    def starting_entries(self, xp: ModuleType = jnp) -> Float[Any, " entries"]:
        return xp.asarray(flattened(self.start._parameters()), float)

    def entries(self, vector: Vector, xp: ModuleType = jnp) -> Float[Any, " entries"]:
        start = self.starting_entries(xp)
        kept = (self.index == self.count) | xp.isneginf(start)
        return xp.where(kept, start, xp.append(vector, 0)[self.index])

    def model(self, vector: Vector) -> Model:
        return with_entries(self.start, self.entries(vector))
