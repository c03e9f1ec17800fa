"""Checks that a permutation is a symmetry, since a false one would bias every estimate.

It must keep the cardinalities, the evidence and the energy. For the energy, the summed table of
every set S of variables must equal that of g(S), to within rounding. A Markov logic network is
compared by its ground clauses, so that its tables need not be built.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxmc.models import FactorBlock, Model
from jaxmc.models.factors import merge_blocks
from jaxmc.models.logic.clauses import HARD, GroundFormulas, Indicators, table_entries
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.support import checks
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry.rows import distinct_rows, grouped, row_numbers

MOST_LITERALS = 2**14
MOST_ENTRIES = 2**20
_ROUNDING_PER_TERM = 2 * np.finfo(np.float64).eps


def listed_permutations(symmetry: object) -> list[object]:
    """Check that `symmetry` is a list or an array, and return its entries."""
    if isinstance(symmetry, np.ndarray | jax.Array) and symmetry.ndim:
        return list(checks.integer_array("symmetry", symmetry))
    if not isinstance(symmetry, Sequence):
        raise TypeError(
            'symmetry must be "auto", "none" or a list of permutations, '
            f"got {type(symmetry).__name__}"
        )
    return list(symmetry)


def checked_permutation(name: str, given: object, model: Model) -> np.ndarray:
    """Check that `given` is a permutation of the model's variables, and flatten it."""
    images = checks.index_array(name, given, model.size)
    if images.shape not in (model.shape, (model.size,)):
        shapes = " or ".join(map(str, dict.fromkeys([(model.size,), model.shape])))
        raise ValueError(
            f"{name} must be a permutation of shape {shapes}, got shape {images.shape}; "
            "a single permutation goes in a list too"
        )
    images = images.reshape(-1)
    crowded = np.bincount(images) > 1
    if crowded.any():
        first, second = np.flatnonzero(images == crowded.argmax())[:2]
        raise ValueError(
            f"{name} must be a permutation, but it sends both {first} and {second} "
            f"to variable {images[first]}"
        )
    return images


def check_keeps_cardinalities(name: str, permutation: np.ndarray, states: np.ndarray) -> None:
    """Raise unless every variable goes to one with as many states."""
    changed = states[permutation] != states
    if changed.any():
        source, image = changed.argmax(), permutation[changed.argmax()]
        raise ValueError(
            f"{name} must keep the cardinalities, but it sends variable {source} with "
            f"{states[source]} states to variable {image} with {states[image]}"
        )


def evidence_labels(model: Model) -> Int[np.ndarray, " variables"]:
    """Label each variable by its observed state, or -1. Each traced state gets its own label."""
    labels = np.full(model.size, -1, np.int32)
    distinct = model.max_states + np.arange(len(model.observed))
    labels[model.observed] = distinct if is_traced(model.evidence) else model.observed_states
    return labels


def check_keeps_evidence(
    name: str, permutation: np.ndarray, model: Model, labels: np.ndarray
) -> None:
    """Raise unless every variable goes to one with the same evidence label."""
    changed = labels[permutation] != labels
    if not changed.any():
        return
    source, image = changed.argmax(), permutation[changed.argmax()]
    traced = is_traced(model.evidence)
    if traced and min(labels[source], labels[image]) >= 0:
        raise TypeError(
            f"{name} cannot be verified: it sends the observed variable {source} to {image}, "
            "and their values are traced; work outside jit/vmap, or leave both in place"
        )

    def described(variable: int) -> str:
        value = "" if traced else f" as {model.values_of(labels[variable])}"
        return f"variable {variable} ({'free' if labels[variable] < 0 else f'observed{value}'})"

    raise ValueError(
        f"{name} must keep the evidence, but it sends {described(source)} to {described(image)}"
    )


def check_keeps_energy(
    name: str, permutation: np.ndarray, blocks: Iterable[FactorBlock], pairs_are_bonds: bool
) -> None:
    """Raise unless the permutation sends each block of factors to one with the same sums."""
    for block in blocks:
        if not len(block.scopes):
            continue
        moved = FactorBlock(permutation[block.scopes], block.log_tables)
        for scope, states, expected, found in _first_difference(moved, block):
            sources = np.argsort(permutation)[scope].tolist()
            is_bond = pairs_are_bonds and len(scope) == 2
            quantity = "coupling" if is_bond else f"log weight at the states {states}"
            raise ValueError(
                f"{name} must keep the energy, but it sends the variables {sources} to {scope}: "
                f"expected their total {quantity} to stay {expected}, got {found}"
            )


def _first_difference(
    moved: FactorBlock, original: FactorBlock
) -> Iterator[tuple[list[int], list[int], float, float]]:
    """Yield the first scope and states where the blocks' totals differ, with those totals."""
    (both,) = merge_blocks([with_sorted_scopes(moved), with_sorted_scopes(original)])
    scopes, scope_of = distinct_rows(both.scopes)
    rows = len(scope_of)
    adder = scipy.sparse.csc_array((np.ones(rows), scope_of, np.arange(rows + 1)))
    tables, half = both.log_tables.reshape(rows, -1), rows // 2
    expected, found = adder[:, :half] @ tables[:half], adder[:, half:] @ tables[half:]
    magnitude = adder @ np.where(np.isfinite(tables), np.abs(tables), 0)
    tolerance = _ROUNDING_PER_TERM * np.bincount(scope_of)[:, None] * magnitude
    with np.errstate(invalid="ignore"):  # Two zero weights are equal, though their gap is NaN.
        differs = ~((expected == found) | (np.abs(expected - found) <= tolerance))
    if differs.any():
        row, entry = np.unravel_index(differs.argmax(), differs.shape)
        states = [int(state) for state in np.unravel_index(entry, both.log_tables.shape[1:])]
        yield scopes[row].tolist(), states, expected[row, entry], found[row, entry]


def with_sorted_scopes(block: FactorBlock) -> FactorBlock:
    """Sort each scope by cardinality and then by variable, so that tables keep their shape."""
    lengths = np.broadcast_to(block.log_tables.shape[1:], block.scopes.shape)
    (merged,) = merge_blocks(
        transposed(FactorBlock(block.scopes[rows], block.log_tables[rows]), order)
        for order, rows in grouped(np.lexsort((block.scopes, lengths)))
    )
    return merged


def transposed(block: FactorBlock, axes: np.ndarray) -> FactorBlock:
    """Reorder the arguments of every factor in the block."""
    return FactorBlock(block.scopes[:, axes], block.log_tables.transpose(0, *(axes + 1)))


def has_small_tables(model: MarkovLogic) -> bool:
    """Tell whether it is cheap to write the ground formulas as tables."""
    if sum(block.literals.array.size for block in model.structure.blocks) > MOST_LITERALS:
        return False
    return table_entries(model.scopes(), model.cardinalities) <= MOST_ENTRIES


def broken_formula(permutation: np.ndarray, model: MarkovLogic) -> str | None:
    """Describe a grounding that is not sent to one of the same formula, or return None."""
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
    """Join the literals and the sources of all the blocks of each shape and sign."""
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


def with_generic_weights(model: MarkovLogic) -> MarkovLogic:
    """Give the formulas random weights, whose sums agree only where their terms do."""
    weights = np.random.default_rng(0).uniform(1, 2, len(model.formulas))
    return dataclasses.replace(model, weights=weights)
