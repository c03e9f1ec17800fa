"""What each state of each variable leaves of the formulas that name the variable."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmc.models.logic.clauses import FALSE, TRUE, GroundFormulas, Indicators


class Kind(NamedTuple):
    """Terms of one kind share a table. A term counts when its clauses all hold, or when not."""

    clauses: int
    width: int
    counts_holding: bool
    may_be_hard: bool


class Terms(NamedTuple):
    """A term adds to the score of one state of one variable, whenever it counts.

    It adds its source's weight if counting means that the formula is true, and else subtracts it.
    `signed_sources` is twice the source, plus 1 for a subtraction.
    """

    literals: Int[np.ndarray, "clauses width terms"]
    variables: Int[np.ndarray, " terms"]
    states: Int[np.ndarray, " terms"]
    formulas: Int[np.ndarray, " terms"]
    signed_sources: Int[np.ndarray, " terms"]

    def take(self, chosen: np.ndarray) -> "Terms":
        return Terms(*(field[..., chosen] for field in self))


class Block(NamedTuple):
    """Formulas numbered from `first`, and their (formula, free variable) pairs."""

    formulas: GroundFormulas
    may_be_hard: bool
    first: int
    members: Int[np.ndarray, " pairs"]
    variables: Int[np.ndarray, " pairs"]


def state_terms(block: Block, indicators: Indicators, sizes: np.ndarray) -> tuple[Kind, Terms]:
    """Put each state of each variable into its formulas."""
    formulas, repeats = block.formulas, sizes[block.variables]
    members, variables = np.repeat(block.members, repeats), np.repeat(block.variables, repeats)
    states = places_in_runs(repeats)
    literals = np.moveaxis(formulas.literals.array, 0, -1).take(members, axis=-1)
    own = indicators.variables_in(literals) == variables
    made_true = (indicators.state[literals >> 1] == states) ^ (literals & 1).astype(bool)
    np.copyto(literals, made_true, where=own)
    satisfied = (literals == TRUE).any(axis=1, keepdims=True)
    always, never = satisfied.all(axis=(0, 1)), (literals == FALSE).all(axis=1).any(axis=0)
    # Only differences between states matter, unless violations must be counted.
    counts_holding = formulas.negated if block.may_be_hard else bool(never.sum() > always.sum())
    sources = 2 * formulas.sources.array[members] + (counts_holding == formulas.negated)
    np.copyto(literals, TRUE, where=satisfied)
    terms = Terms(literals, variables, states, block.first + members, sources)
    terms = terms.take(~(never if counts_holding else always))
    # Constants sort last, and one of them is enough.
    literals = np.sort(terms.literals, axis=1)[:, ::-1]
    width = max(1, int((literals > TRUE).any(axis=(0, 2)).sum()))
    return _padded(terms._replace(literals=literals[:, :width]), counts_holding, block.may_be_hard)


def energy_terms(block: Block) -> tuple[Kind, Terms]:
    """Each whole formula, counted when it is false."""
    formulas = block.formulas
    zeros = np.zeros_like(formulas.sources.array)
    literals = np.moveaxis(formulas.literals.array, 0, -1)
    terms = Terms(literals, zeros, zeros, zeros, 2 * formulas.sources.array + 1)
    return _padded(terms, formulas.negated, block.may_be_hard)


def by_kind(found: Iterable[tuple[Kind, Terms]]) -> dict[Kind, Terms]:
    groups: dict[Kind, list[Terms]] = {}
    for kind, terms in found:
        groups.setdefault(kind, []).append(terms)
    return {
        kind: Terms(*(np.concatenate(field, axis=-1) for field in zip(*group, strict=True)))
        for kind, group in groups.items()
    }


def places_in_runs(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ... within each of these consecutive runs."""
    starts = np.cumsum(lengths, dtype=np.int32) - lengths
    return np.arange(lengths.sum(), dtype=np.int32) - np.repeat(starts.astype(np.int32), lengths)


def _padded(terms: Terms, counts_holding: bool, may_be_hard: bool) -> tuple[Kind, Terms]:
    """Sides are rounded up to powers of two, so that there are few kinds to compile."""
    clauses, width, count = terms.literals.shape
    sides = [1 << (side - 1).bit_length() for side in (clauses, max(width, 2))]
    literals = np.full((*sides, count), FALSE, np.int32)
    literals[:clauses, :width], literals[clauses:] = terms.literals, TRUE
    return Kind(sides[0], sides[1], counts_holding, may_be_hard), terms._replace(literals=literals)
