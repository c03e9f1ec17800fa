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
    is_held, held_states = cardinalities == 1, np.zeros(len(cardinalities), np.int32)
    is_held[variables], held_states[variables] = True, states
    on_host = (FactorBlock(scopes, np.asarray(tables, np.float64)) for scopes, tables in blocks)
    merged = merge_blocks(part for each in on_host for part in restrict(each, is_held, held_states))
    return Factors(
        np.where(is_held, 1, cardinalities),
        tuple(block for block in merged if block.scopes.shape[1]),
        sum((float(tables.sum()) for scopes, tables in merged if not scopes.shape[1]), 0.0),
    )


def restrict(block: FactorBlock, is_held: np.ndarray, states: Any) -> Iterator[FactorBlock]:
    """The block with held variables at their `states`, in one part for each pattern of them."""
    if not is_held[block.scopes].any():
        yield block
        return
    patterns, pattern_of = np.unique(is_held[block.scopes], axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        rows = np.flatnonzero(pattern_of.reshape(-1) == number)
        positions, scopes = np.flatnonzero(pattern), block.scopes[rows]
        held_first = block.log_tables.transpose(0, *positions + 1, *np.flatnonzero(~pattern) + 1)
        picked = held_first[(rows, *states[scopes[:, positions].T])]
        yield FactorBlock(scopes[:, ~pattern], picked)


def _concatenate(blocks: list[FactorBlock]) -> FactorBlock:
    if len(blocks) == 1:
        return blocks[0]
    tables = [block.log_tables for block in blocks]
    scopes = np.concatenate([block.scopes for block in blocks])
    return FactorBlock(scopes, array_module(tables).concatenate(tables))
