"""On the host: which entries of a model's arrays share one parameter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxmc.learning.entries import arrays_of, entry_numbers, flattened, with_entries
from jaxmc.models import FactorGraph, MarkovLogic, Model, UnitCellLattice
from jaxmc.models.pairwise import Pairwise
from jaxmc.support import checks
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry import find_generators, find_orbits
from jaxmc.symmetry.find import Symmetry
from jaxmc.symmetry.orbits import components
from jaxmc.symmetry.rows import row_numbers
from jaxmc.symmetry.verify import with_generic_weights


class _Terms(NamedTuple):
    """Entries that each weigh one event: that these variables are in these states."""

    entries: Int[np.ndarray, " terms"]
    variables: Int[np.ndarray, "terms arity"]
    states: Int[np.ndarray, "terms arity"]


def tied_classes(
    model: Model, chosen: Bool[np.ndarray, " entries"], symmetry: Symmetry
) -> Int[np.ndarray, " entries"]:
    """A number that tied entries share, and -1 for those that are not learnt."""
    classes = np.where(chosen, _written_classes(model, len(chosen)), -1)
    is_word = isinstance(symmetry, str)
    if is_word and checks.choice("symmetry", symmetry, ("auto", "none")) == "none":
        return classes
    if isinstance(model, MarkovLogic):
        # A symmetry keeps each formula, whose groundings share a weight already.
        if not is_word:
            find_orbits(with_generic_weights(model), symmetry)
        return classes
    labels, groups = _labels(model, classes >= 0), list(_terms(model))
    # Whole numbers add up exactly, and none is 0, which would hide its factor from the search.
    codes = np.random.default_rng(0).integers(2**39, 2**40, labels.max() + 1).astype(float)
    orbit = np.arange(len(classes))
    for permutation in find_generators(with_entries(model, codes[labels]), symmetry):
        for terms in groups:
            images = _images(terms, labels[terms.entries], permutation, model.max_states)
            orbit = components(orbit[terms.entries], orbit[images], len(orbit))[1][orbit]
    return np.where(classes >= 0, orbit[classes], -1)


def _written_classes(model: Model, count: int) -> np.ndarray:
    """Each entry by itself, but for what the user wrote as one number or as no bond at all."""
    classes = np.arange(count)
    if isinstance(model, Pairwise) and np.ndim(model.coupling):
        numbers = entry_numbers(model)["coupling"]
        if nearest := _nearest_kinds(model):
            classes[numbers[:nearest]], classes[numbers[nearest:]] = 0, nearest
        else:
            classes[np.setdiff1d(numbers, model.structure.per_edge(numbers))] = -1
    return classes


def _nearest_kinds(model: Model) -> int:
    """A uniform J and J2 are stored once for each kind of bond: how many are J's, or else 0."""
    if isinstance(model, Pairwise) and isinstance(lattice := model.structure, UnitCellLattice):
        is_by_kind = np.shape(model.coupling) not in ((), lattice.bond_shape)
        return len(lattice.unit_cell.nearest) * is_by_kind
    return 0


def _labels(model: Model, learnt: np.ndarray) -> np.ndarray:
    """Equal for entries that start equal, and are both learnt or both kept."""
    arrays = arrays_of(model)
    for name, array in arrays.items():
        if is_traced(array):
            if isinstance(array, tuple) or array.ndim:
                raise TypeError(
                    f"symmetry reads the starting values, but the model's {name} are traced: "
                    'close over the model instead of passing it through jit, or use "none"'
                )
            arrays[name] = np.zeros(())
    values = np.unique(flattened(arrays), return_inverse=True)[1]
    if nearest := _nearest_kinds(model):
        # They are learnt apart from the further bonds, even if all start equal.
        values[:nearest] += len(values)
    return 2 * values + learnt


def _terms(model: Model) -> Iterator[_Terms]:
    numbers = entry_numbers(model)
    if isinstance(model, Pairwise):
        if numbers["coupling"].shape == model.structure.bond_shape:
            edges = model.structure.edge_list()
            yield _Terms(model.structure.per_edge(numbers["coupling"]), edges, np.zeros_like(edges))
        if numbers["field"].ndim and np.ndim(model.site_tables()) > 1:
            yield _table_terms(
                np.arange(model.size)[:, None], numbers["field"].reshape(model.size, -1)
            )
    elif isinstance(model, FactorGraph):
        blocks = list(map(_table_terms, model.scopes(), numbers["log_tables"]))
        # Reordering a scope can change its table's shape, so blocks of one arity go together.
        for arity in {block.variables.shape[1] for block in blocks}:
            alike = [block for block in blocks if block.variables.shape[1] == arity]
            yield _Terms(*map(np.concatenate, zip(*alike, strict=True)))


def _table_terms(scopes: np.ndarray, numbers: np.ndarray) -> _Terms:
    factors, *states = (each.ravel() for each in np.indices(numbers.shape))
    by_entry = np.array(states, int).reshape(len(states), numbers.size).T
    return _Terms(numbers.ravel(), scopes[factors], by_entry)


def _images(terms: _Terms, labels: np.ndarray, permutation: np.ndarray, states: int) -> np.ndarray:
    """For each entry, one with its label that weighs the permuted event, in any order of scope."""
    variables = np.stack([terms.variables, permutation[terms.variables]]).astype(np.int64)
    events = np.concatenate(np.sort(variables * states + terms.states, axis=-1))
    own, moved = row_numbers(np.tile(labels, 2), *events.T).reshape(2, -1)
    entry_of = np.full(2 * len(own), -1)
    entry_of[own] = terms.entries
    if (entry_of[moved] < 0).any():
        scope = terms.variables[entry_of[moved].argmin()]
        raise ValueError(
            f"symmetry must send each factor to one like it, but the one on {scope.tolist()} has "
            f"no match on {permutation[scope].tolist()}"
        )
    return entry_of[moved]
