"""On the host: which entries of a model's arrays share one parameter."""

import numpy as np
from jaxtyping import Bool, Int

from jaxmc.learning.entries import entry_numbers, flattened, with_entries
from jaxmc.models import MarkovLogic, Model
from jaxmc.models.factors import WeightedEvents
from jaxmc.support import checks
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry import find_generators, find_orbits
from jaxmc.symmetry.find import Symmetry
from jaxmc.symmetry.orbits import components
from jaxmc.symmetry.rows import row_numbers
from jaxmc.symmetry.verify import with_generic_weights


def tied_classes(
    model: Model, chosen: Bool[np.ndarray, " entries"], symmetry: Symmetry
) -> Int[np.ndarray, " entries"]:
    """A number that tied entries share, and -1 for those that are not learnt."""
    written, apart = model._parameter_ties()
    classes = np.where(chosen, written, -1)
    is_word = isinstance(symmetry, str)
    if is_word and checks.choice("symmetry", symmetry, ("auto", "none")) == "none":
        return classes
    if isinstance(model, MarkovLogic):
        # A symmetry keeps each formula, whose groundings share a weight already.
        if not is_word:
            find_orbits(with_generic_weights(model), symmetry)
        return classes
    labels = _labels(model, classes >= 0, apart)
    groups = list(model._parameter_terms(entry_numbers(model)))
    # Whole numbers add up exactly, and none is 0, which would hide its factor from the search.
    codes = np.random.default_rng(0).integers(2**39, 2**40, labels.max() + 1).astype(float)
    orbit = np.arange(len(classes))
    for permutation in find_generators(with_entries(model, codes[labels]), symmetry):
        for terms in groups:
            images = _images(terms, labels[terms.entries], permutation, model.max_states)
            orbit = components(orbit[terms.entries], orbit[images], len(orbit))[1][orbit]
    return np.where(classes >= 0, orbit[classes], -1)


def _labels(model: Model, learnt: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Equal for entries that start equal, and are both learnt or both kept."""
    arrays = model._parameters()
    for name, array in arrays.items():
        if is_traced(array):
            if isinstance(array, tuple) or array.ndim:
                raise TypeError(
                    f"symmetry reads the starting values, but the model's {name} are traced: "
                    'close over the model instead of passing it through jit, or use "none"'
                )
            arrays[name] = np.zeros(())
    values = np.unique(flattened(arrays), return_inverse=True)[1]
    values[apart] += len(values)
    return 2 * values + learnt


def _images(
    terms: WeightedEvents, labels: np.ndarray, permutation: np.ndarray, states: int
) -> np.ndarray:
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
