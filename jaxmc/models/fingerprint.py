"""A hash of what a model means. Checkpoints store it, so it must never change."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxmc.models.base import Model
from jaxmc.models.graph import Graph
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.models.pairwise import Pairwise


def fingerprint(model: Model) -> str:
    """Parameters count at float32's precision, so a model is the same after passing a device."""
    return digest([*_terms(model), model.observed, np.asarray(model.observed_states, np.int32)])


def digest(parts: Iterable[Any]) -> str:
    """SHA-256 over words and arrays, with the arrays' shapes."""
    running = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            running.update(json.dumps(part).encode())
            continue
        array = np.asarray(part)
        running.update(json.dumps(array.shape).encode())
        kind = "<f4" if array.dtype.kind == "f" else "u1" if array.itemsize == 1 else "<i8"
        running.update(np.ascontiguousarray(array, kind).tobytes())
    return running.hexdigest()


def _terms(model: Model) -> Iterator[Any]:
    if isinstance(model, Pairwise):
        # A lattice is never listed bond by bond, which a large one could not afford.
        structure = model.structure
        yield from (model.unlike_bond, model.max_states, model.shape)
        if isinstance(structure, Graph):
            yield structure.edge_list()
        else:
            yield from (structure.periodic, structure.bond_shape, structure.primitive_vectors())
        yield from (model.coupling, model.field)
    elif isinstance(model, MarkovLogic):
        grounding = model.structure
        yield from (model.cardinalities, model.weights)
        # Formulas and facts mean nothing without the constants that they range over.
        yield json.dumps([grounding.vocabulary.domains, grounding.vocabulary.predicates])
        yield from (source.text for source in (*grounding.soft, *grounding.hard))
        yield from (facts.array for facts in grounding.facts)
        yield from grounding.closed_world
    else:
        yield model.cardinalities
        for block in model.factor_blocks():
            yield from block
