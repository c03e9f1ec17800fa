"""Whether a permutation keeps a Markov logic network's ground formulas, read as clauses."""

import numpy as np

from jaxmc.models.logic.clauses import HARD, GroundFormulas, Indicators
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.models.logic.tables import table_entries
from jaxmc.symmetry.rows import row_numbers

MOST_LITERALS = 2**14
MOST_ENTRIES = 2**20


def has_small_tables(model: MarkovLogic) -> bool:
    """Whether it is cheap to write the ground formulas as tables."""
    if sum(block.literals.array.size for block in model.structure.blocks) > MOST_LITERALS:
        return False
    return table_entries(model.scopes(), model.cardinalities) <= MOST_ENTRIES


def broken_formula(permutation: np.ndarray, model: MarkovLogic) -> str | None:
    """A grounding that is not sent to one of the same formula, in words; or None."""
    grounding, indicators = model.structure, Indicators(model.cardinalities)
    images = indicators.literal(permutation[indicators.variable], indicators.state)
    images[0] = 0  # FALSE and TRUE stay.
    renamed = (images[:, None] + np.arange(2, dtype=np.int32)).reshape(-1)
    for literals, sources in _by_shape(grounding.blocks):
        touched = np.flatnonzero((renamed[literals] != literals).any(axis=(1, 2)))
        both = np.concatenate([literals[touched], renamed[literals[touched]]])
        clauses = row_numbers(np.sort(both, axis=2).reshape(-1, both.shape[2]))
        clauses = np.sort(clauses.reshape(both.shape[:2]), axis=1)
        before, after = np.split(row_numbers(np.tile(sources[touched] - HARD, 2), clauses), 2)
        surplus = np.bincount(after, minlength=len(both)) - np.bincount(before, minlength=len(both))
        if surplus.any():
            row = touched[(surplus[after] > 0).argmax()]
            variables = np.unique(indicators.variables_in(literals[row]))
            atoms = ", ".join(map(grounding.vocabulary.variable_name, variables[variables >= 0]))
            formula = "a hard formula" if sources[row] == HARD else model.formulas[sources[row]]
            return f"the grounding of {formula} on {atoms}"
    return None


def _by_shape(blocks: tuple[GroundFormulas, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The literals and sources of all the blocks of each shape and sign."""
    alike: dict[tuple[int, ...], list[GroundFormulas]] = {}
    for block in blocks:
        alike.setdefault((*block.literals.array.shape[1:], block.negated), []).append(block)
    return [
        (
            np.concatenate([block.literals.array for block in some]),
            np.concatenate([block.sources.array for block in some]),
        )
        for some in alike.values()
    ]
