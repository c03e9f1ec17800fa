"""A hash of what a model means. Checkpoints store it, so it must never change."""

import hashlib
import json
from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike

from jaxmc.models.base import Model


def fingerprint(model: Model) -> str:
    """Hash the model's energy and evidence.

    Parameters count at float32's precision, so a model is the same after it has been on a device.
    """
    evidence = model.observed, np.asarray(model.observed_states, np.int32)
    return digest([*model._fingerprint_terms(), *evidence])


def digest(parts: Iterable[str | ArrayLike]) -> str:
    """Compute the SHA-256 of strings and arrays, including the arrays' shapes."""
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
