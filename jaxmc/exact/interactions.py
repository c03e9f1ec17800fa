"""Which free variables share a factor. This is structure alone, so no table is touched."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxmc.models import Model
from jaxmc.models.pairwise import Pairwise


class Interactions(NamedTuple):
    """A graph whose edge i joins `first[i]` and `second[i]`. Edges may repeat."""

    cardinalities: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @property
    def size(self) -> int:
        return len(self.cardinalities)

    def adjacency(self) -> scipy.sparse.csr_array:
        ends = np.r_[self.first, self.second], np.r_[self.second, self.first]
        return scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), (self.size, self.size))

    def subgraph(self, keep: np.ndarray) -> "Interactions":
        """The vertices where the mask `keep` holds, renumbered in order."""
        if keep.all():
            return self
        number = np.cumsum(keep, dtype=np.int32) - 1
        inside = keep[self.first] & keep[self.second]
        first, second = number[self.first[inside]], number[self.second[inside]]
        return Interactions(self.cardinalities[keep], first, second)


def is_free(model: Model) -> np.ndarray:
    """Which variables have more than one state and no evidence."""
    free = model.cardinalities > 1
    free[model.observed] = False
    return free


def count_free(model: Model) -> int:
    if isinstance(model, Pairwise):  # Spares a huge lattice an array over its sites.
        return model.size - len(model.observed)
    return int(is_free(model).sum())


def interactions(model: Model) -> Interactions:
    """The graph over the free variables, numbered in row-major order."""
    first, second = np.concatenate([np.zeros((2, 0), np.int32), *_pairs(model)], axis=1)
    return Interactions(model.cardinalities, first, second).subgraph(is_free(model))


def _pairs(model: Model) -> Iterator[np.ndarray]:
    if isinstance(model, Pairwise):
        yield model.structure.edge_list().T
        return
    for scopes in model.scopes():
        for columns in itertools.combinations(range(scopes.shape[1]), 2):
            yield scopes.T[list(columns)]
