"""The user's permutations. A false symmetry would bias every estimate, so each is verified."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.models import Model
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, STEP, Deadline
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry.formulas import broken_formula, has_small_tables
from jaxmc.symmetry.invariance import check_keeps_energy, comparable_blocks
from jaxmc.symmetry.rows import SORTING
from jaxmc.symmetry.stand_ins import evidence_labels, with_stand_ins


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
