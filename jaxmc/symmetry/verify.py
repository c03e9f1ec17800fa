"""The user's permutations. A false symmetry would bias every estimate, so each is verified.

Whether a permutation keeps a Markov logic network's ground formulas, read as clauses.

Whether a permutation keeps the energy: the summed table of every set of variables must agree.

Concrete stand-ins for traced parameters: a symmetry of theirs holds for every value.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxmc.models import FactorBlock, Model, UnitCellLattice
from jaxmc.models.factors import condition, merge_blocks
from jaxmc.models.logic.clauses import HARD, GroundFormulas, Indicators, table_entries
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.models.pairwise import Pairwise
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, STEP, Deadline
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry.rows import SORTING, distinct_rows, grouped, row_numbers

MOST_LITERALS = 2**14
MOST_ENTRIES = 2**20
_ROUNDING_PER_TERM = 2 * np.finfo(np.float64).eps


def verified_generators(
    model: Model, symmetry: Any, deadline: Deadline = NEVER
) -> Iterator[np.ndarray]:
    """Each permutation in `symmetry`, flat, once it has proved to be a symmetry of `model`."""
    generators = _listed(symmetry)
    if not generators:
        return
    known = with_stand_ins(model)
    if known is None:
        raise TypeError(
            "symmetry cannot be verified while the model's tables, or its couplings or fields for "
            'each bond or site, are traced: work outside jit/vmap, or use symmetry="none"'
        )
    blocks = functools.cache(functools.partial(comparable_blocks, known))
    work = 50 * STEP + SORTING * (model.size + sum(scopes.size for scopes in known.scopes()))
    for number, given in enumerate(deadline.over(generators, work)):
        name = f"symmetry[{number}]"
        permutation = _checked_permutation(name, given, model)
        _check_keeps_cardinalities(name, permutation, model.cardinalities)
        _check_keeps_evidence(name, permutation, model)
        if not (isinstance(known, MarkovLogic) and _keeps_formulas(name, permutation, known)):
            check_keeps_energy(name, permutation, known, blocks())
        yield permutation


def _keeps_formulas(name: str, permutation: np.ndarray, model: MarkovLogic) -> bool:
    """False leaves it to the tables, in which different formulas can add up to the same energy."""
    broken = broken_formula(permutation, model)
    if broken and not has_small_tables(model):
        raise ValueError(
            f"{name} must keep the ground formulas, but it sends {broken} to none of that formula"
        )
    return not broken


def _listed(symmetry: Any) -> list[Any]:
    if isinstance(symmetry, np.ndarray | jax.Array) and symmetry.ndim:
        return list(checks.integer_array("symmetry", symmetry))
    if not isinstance(symmetry, Sequence):
        raise TypeError(
            'symmetry must be "auto", "none" or a list of permutations, '
            f"got {type(symmetry).__name__}"
        )
    return list(symmetry)


def _checked_permutation(name: str, given: Any, model: Model) -> np.ndarray:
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


def _check_keeps_cardinalities(name: str, permutation: np.ndarray, states: np.ndarray) -> None:
    changed = states[permutation] != states
    if changed.any():
        source, image = changed.argmax(), permutation[changed.argmax()]
        raise ValueError(
            f"{name} must keep the cardinalities, but it sends variable {source} with "
            f"{states[source]} states to variable {image} with {states[image]}"
        )


def _check_keeps_evidence(name: str, permutation: np.ndarray, model: Model) -> None:
    labels = evidence_labels(model)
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


def comparable_blocks(model: Model) -> tuple[FactorBlock, ...]:
    """The factors in float64, in blocks that any symmetry maps to themselves."""
    if isinstance(model, Pairwise):
        # A bond's table is its coupling times one symmetric matrix, so the coupling stands for it.
        couplings = np.asarray(model.edge_couplings(), np.float64).reshape(-1, 1, 1)
        fields = np.broadcast_to(model.site_tables(), (*model.shape, model.max_states))
        sites = np.arange(model.size)[:, None]
        return (
            FactorBlock(sites, fields.reshape(model.size, -1).astype(np.float64)),
            FactorBlock(model.structure.edge_list(), couplings),
        )
    nothing = np.zeros(0, np.int32)
    blocks = condition(model.cardinalities, model.factor_blocks(), nothing, nothing).blocks
    return merge_blocks(transposed(block, _axes_by_length(block)) for block in blocks)


def check_keeps_energy(
    name: str, permutation: np.ndarray, model: Model, blocks: tuple[FactorBlock, ...]
) -> None:
    for block in blocks:
        if not len(block.scopes):
            continue
        moved = FactorBlock(permutation[block.scopes], block.log_tables)
        for scope, states, expected, found in _first_difference(moved, block):
            sources = np.argsort(permutation)[scope].tolist()
            is_bond = isinstance(model, Pairwise) and len(scope) == 2
            quantity = "coupling" if is_bond else f"log weight at the states {states}"
            raise ValueError(
                f"{name} must keep the energy, but it sends the variables {sources} to {scope}: "
                f"expected their total {quantity} to stay {expected}, got {found}"
            )


def _first_difference(
    moved: FactorBlock, original: FactorBlock
) -> Iterator[tuple[list[int], list[int], float, float]]:
    """A scope, states, and the two blocks' unequal totals there; or nothing."""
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
    """Each scope in order of cardinality, then of variable, so that the table keeps its shape."""
    lengths = np.broadcast_to(block.log_tables.shape[1:], block.scopes.shape)
    (merged,) = merge_blocks(
        transposed(FactorBlock(block.scopes[rows], block.log_tables[rows]), order)
        for order, rows in grouped(np.lexsort((block.scopes, lengths)))
    )
    return merged


def _axes_by_length(block: FactorBlock) -> np.ndarray:
    return np.argsort(block.log_tables.shape[1:], kind="stable")


def transposed(block: FactorBlock, axes: np.ndarray) -> FactorBlock:
    return FactorBlock(block.scopes[:, axes], block.log_tables.transpose(0, *(axes + 1)))


def with_stand_ins(model: Model) -> Model | None:
    """The model with a concrete energy, or None if its symmetries depend on traced values."""
    if isinstance(model, Pairwise):
        model = _with_generic_kinds(model)
        if is_traced(model.coupling) and model.coupling.ndim == 0:
            model = dataclasses.replace(model, coupling=np.ones(()))
        if is_traced(model.field) and model.site_tables().ndim == 1:
            model = dataclasses.replace(model, field=np.zeros(model.field.shape))
    if isinstance(model, MarkovLogic) and is_traced(model.weights):
        model = with_generic_weights(model)
    return None if is_traced(dataclasses.replace(model, evidence=None)) else model


def with_generic_weights(model: MarkovLogic) -> MarkovLogic:
    """Weights of 52 random bits, so that sums of them agree only where their terms do."""
    weights = np.random.default_rng(0).uniform(1, 2, len(model.formulas))
    return dataclasses.replace(model, weights=weights)


def _with_generic_kinds(model: Pairwise) -> Pairwise:
    """Do the same for a unit-cell lattice with one traced coupling for each kind of bond."""
    if isinstance(model.structure, UnitCellLattice):
        shape = np.shape(model.coupling)
        if is_traced(model.coupling) and set(shape[1:]) == {1}:
            coupling = np.random.default_rng(0).uniform(1, 2, shape)
            return dataclasses.replace(model, coupling=coupling)
    return model


def evidence_labels(model: Model) -> Int[np.ndarray, " variables"]:
    """-1 for a free variable, and otherwise its state. Traced states may all differ, so they do."""
    labels = np.full(model.size, -1, np.int32)
    if not is_traced(model.evidence):
        labels[model.observed] = model.observed_states
        return labels
    labels[model.observed] = model.max_states + np.arange(len(model.observed))
    if isinstance(model, MarkovLogic):  # The evidence that it was grounded with is structure.
        variables, states = model.structure.fixed.array.T
        labels[variables] = states
    return labels
