"""Factors as arrays: the common form that every model can be written in."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmc.support.pytree import array_module


class FactorBlock(NamedTuple):
    """Factors of one table shape: `scopes` is (factors, arity), `log_tables` (factors, *shape)."""

    scopes: np.ndarray
    log_tables: Any


def merge_blocks(blocks: Iterable[FactorBlock]) -> tuple[FactorBlock, ...]:
    """One block for each table shape, in order of arity."""
    by_shape = defaultdict(list)
    for block in blocks:
        if len(block.scopes):
            by_shape[block.log_tables.shape[1:]].append(block)
    shapes = sorted(by_shape, key=lambda shape: (len(shape), shape))
    return tuple(_concatenate(by_shape[shape]) for shape in shapes)


@dataclasses.dataclass(frozen=True)
class Factors:
    """A model on the host in float64, with its evidence applied: -E = constant + sum of tables.

    A variable that is observed or has one state has cardinality 1 here and is in no scope.
    """

    cardinalities: np.ndarray
    blocks: tuple[FactorBlock, ...]
    constant: float

    @property
    def has_zeros(self) -> bool:
        tables = (block.log_tables for block in self.blocks)
        return self.constant == -np.inf or any(table.min() == -np.inf for table in tables)

    @property
    def log_configurations(self) -> float:
        """log Z at beta = 0, provided that no table has a zero."""
        return float(np.log(self.cardinalities).sum())

    def energy_bounds(self) -> tuple[float, float]:
        """Bounds on the energy of any configuration, from each factor's own extremes."""
        tables = [block.log_tables.reshape(len(block.scopes), -1) for block in self.blocks]
        return (
            -self.constant - sum(float(table.max(axis=1).sum()) for table in tables),
            -self.constant - sum(float(table.min(axis=1).sum()) for table in tables),
        )

    def tempered(self, beta: float) -> "Factors":
        """The factors of exp(-beta E). A zero stays a zero at every beta."""

        def scale(log_values: Any) -> np.ndarray:
            allowed = log_values > -np.inf
            return np.where(allowed, beta * np.where(allowed, log_values, 0.0), -np.inf)

        blocks = tuple(FactorBlock(scopes, scale(tables)) for scopes, tables in self.blocks)
        return Factors(self.cardinalities, blocks, float(scale(self.constant)))


def condition(
    cardinalities: np.ndarray,
    blocks: Iterable[FactorBlock],
    variables: np.ndarray,
    states: np.ndarray,
) -> Factors:
    """Hold `variables` at `states`, and take them out of every scope."""
    held = np.where(cardinalities == 1, 0, -1).astype(np.int32)
    held[variables] = states
    merged = merge_blocks(part for block in blocks for part in _restrict(block, held))
    return Factors(
        np.where(held < 0, cardinalities, 1),
        tuple(block for block in merged if block.scopes.shape[1]),
        sum((float(tables.sum()) for scopes, tables in merged if not scopes.shape[1]), 0.0),
    )


def _restrict(block: FactorBlock, held: np.ndarray) -> Iterator[FactorBlock]:
    tables = np.asarray(block.log_tables, dtype=np.float64)
    states = held[block.scopes]
    if (states < 0).all():
        yield FactorBlock(block.scopes, tables)
        return
    patterns, pattern_of = np.unique(states >= 0, axis=0, return_inverse=True)
    for number, is_held in enumerate(patterns):
        rows = np.flatnonzero(pattern_of.reshape(-1) == number)
        positions = np.flatnonzero(is_held)
        held_first = np.moveaxis(tables, positions + 1, np.arange(len(positions)) + 1)
        picked = held_first[(rows, *states[rows][:, positions].T)]
        yield FactorBlock(block.scopes[rows][:, ~is_held], picked)


def _concatenate(blocks: list[FactorBlock]) -> FactorBlock:
    if len(blocks) == 1:
        return blocks[0]
    tables = [block.log_tables for block in blocks]
    scopes = np.concatenate([block.scopes for block in blocks])
    return FactorBlock(scopes, array_module(tables).concatenate(tables))
