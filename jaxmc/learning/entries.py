"""A model's parameter arrays as one vector of entries, and which entries are to be learnt."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmc.models import Model
from jaxmc.models.base import check_model
from jaxmc.support import checks
from jaxmc.support.pytree import array_module

Learn: TypeAlias = str | Iterable[str] | Mapping[str, Any] | None


def learnable(model: object) -> Model:
    """Return the model from which learning starts, with 0 for each missing weight."""
    return check_model(model._learnable() if isinstance(model, Model) else model)


def flattened(arrays: Any) -> Any:
    xp = array_module(arrays)
    return xp.concatenate([np.zeros(0, bool), *map(xp.ravel, jax.tree.leaves(arrays))])


def with_entries(model: Model, entries: Float[Any, " entries"]) -> Model:
    """The inverse of `flattened(model._parameters())`."""
    leaves, layout = jax.tree.flatten(model._parameters())
    ends = np.cumsum([0, *map(np.size, leaves)])
    parts = zip(ends[:-1], ends[1:], leaves, strict=True)
    arrays = [entries[first:end].reshape(np.shape(leaf)) for first, end, leaf in parts]
    return dataclasses.replace(model, **jax.tree.unflatten(layout, arrays))


def entry_count(model: Model) -> int:
    return sum(map(np.size, jax.tree.leaves(model._parameters())))


def entry_numbers(model: Model) -> dict[str, Any]:
    """Arrays like the model's that hold each entry's place in the vector."""
    return with_entries(model, np.arange(entry_count(model)))._parameters()


def chosen_entries(model: Model, learn: Learn) -> Bool[np.ndarray, " entries"]:
    arrays = model._parameters()
    if learn is None or isinstance(learn, str):
        learn = list(arrays) if learn is None else [learn]
    if not isinstance(learn, Iterable):
        raise TypeError(f"learn must name some of {', '.join(arrays)}; got {learn!r}")
    for name in (names := list(learn)):
        checks.choice("each name in learn", name, arrays)
    masks = learn if isinstance(learn, Mapping) else dict.fromkeys(names, True)
    return flattened([_mask(name, masks.get(name, False), arrays[name]) for name in arrays])


def _mask(name: str, given: Any, like: Any) -> Any:
    if isinstance(like, tuple):
        parts = given if isinstance(given, tuple | list) else [given] * len(like)
        if len(parts) != len(like):
            raise ValueError(f"learn[{name!r}] must have a mask for each of {len(like)} blocks")
        return [_mask(name, *pair) for pair in zip(parts, like, strict=True)]
    if isinstance(given, jax.core.Tracer) or (mask := np.asarray(given)).dtype != bool:
        raise TypeError(f"learn[{name!r}] must be True, False or a concrete array of them")
    checks.shape_among(f"learn[{name!r}]", mask, {np.shape(like): "one for each entry", (): "all"})
    return np.broadcast_to(mask, np.shape(like))
