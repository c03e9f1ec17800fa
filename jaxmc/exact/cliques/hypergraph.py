"""Scopes of every arity in one padded array."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxmc.exact.interactions import Interactions


class Hypergraph(NamedTuple):
    """A last variable with one state, the `root`, pads scopes and stands for any other such."""

    cardinalities: Int[np.ndarray, " variables_and_root"]
    scopes: Int[np.ndarray, "factors arity"]

    @classmethod
    def of(cls, cardinalities: np.ndarray, scopes: Sequence[np.ndarray]) -> Self:
        root, arity = len(cardinalities), max([1, *(block.shape[1] for block in scopes)])
        blocks = [padded(block, arity, root) for block in scopes]
        joined = np.concatenate([np.zeros((0, arity), np.intp), *blocks])
        cardinalities = np.append(cardinalities, 1).astype(np.intp)
        return cls(cardinalities, np.where(cardinalities[joined] > 1, joined, root))

    @property
    def root(self) -> int:
        return len(self.cardinalities) - 1

    @property
    def arities(self) -> Int[np.ndarray, " factors"]:
        return np.count_nonzero(self.scopes != self.root, axis=1)

    def pairs(self) -> Int[np.ndarray, "3 pairs"]:
        """The factor, the lower variable and the higher, for each pair within a scope."""
        scopes, found = np.sort(self.scopes, axis=1), [np.zeros((3, 0), np.intp)]
        for high in range(1, scopes.shape[1]):
            factors = np.flatnonzero(scopes[:, high] != self.root)
            found += [np.stack([factors, *scopes[factors].T[[low, high]]]) for low in range(high)]
        return np.concatenate(found, axis=1)

    def interactions(self) -> Interactions:
        return Interactions(self.cardinalities[:-1], *self.pairs()[1:])


class Buckets(NamedTuple):
    """When each variable is eliminated, and its neighbours then. The root pads, and goes last."""

    rank: Int[np.ndarray, " variables_and_root"]
    separators: Int[np.ndarray, "variables_and_root width"]

    def first_of(self, scopes: Int[np.ndarray, "scopes arity"]) -> Int[np.ndarray, " scopes"]:
        """The variable whose bucket takes each scope."""
        return scopes[np.arange(len(scopes)), self.rank[scopes].argmin(axis=1)]


def padded(rows: np.ndarray, width: int, filler: int) -> np.ndarray:
    return np.pad(rows, [(0, 0), (0, width - rows.shape[1])], constant_values=filler)


def strides_of(shapes: Int[np.ndarray, "tables axes"]) -> Int[np.ndarray, "tables axes"]:
    """Row-major strides."""
    return np.cumprod(shapes[:, ::-1], axis=1)[:, ::-1] // shapes
