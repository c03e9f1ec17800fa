"""Concrete stand-ins for traced parameters: a symmetry of theirs holds for every value."""

import dataclasses

import numpy as np
from jaxtyping import Int

from jaxmc.models import Model
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.pytree import is_traced


def with_stand_ins(model: Model) -> Model | None:
    """The model with a concrete energy, or None if its symmetries depend on traced values."""
    if isinstance(model, Pairwise):
        if is_traced(model.coupling) and model.coupling.ndim == 0:
            model = dataclasses.replace(model, coupling=np.ones(()))
        if is_traced(model.field) and model.site_tables().ndim == 1:
            model = dataclasses.replace(model, field=np.zeros(model.field.shape))
    return None if is_traced(dataclasses.replace(model, evidence=None)) else model


def evidence_labels(model: Model) -> Int[np.ndarray, " variables"]:
    """-1 for a free variable, and otherwise its state. Traced states may all differ, so they do."""
    labels = np.full(model.size, -1, np.int32)
    labels[model.observed] = model.observed if is_traced(model.evidence) else model.observed_states
    return labels
