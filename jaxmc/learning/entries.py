"""A model's parameter arrays as one vector of entries, and which entries are to be learnt."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmc.models import FactorGraph, Ising, MarkovLogic, Model
from jaxmc.models.base import check_model
from jaxmc.models.ising import BimodalIsing
from jaxmc.models.pairwise import Pairwise
from jaxmc.support import checks
from jaxmc.support.pytree import array_module

Learn: TypeAlias = str | Iterable[str] | Mapping[str, Any] | None


def learnable(model: Any) -> Model:
    """The model, with 0 for each missing weight and no promise that learning would break."""
    if isinstance(model, MarkovLogic):
        xp = array_module(model.weights)
        return dataclasses.replace(
            model, weights=xp.where(xp.isnan(model.weights), 0.0, model.weights)
        )
    if isinstance(model, BimodalIsing):
        return Ising(model.evidence, model.structure, model.coupling, model.field)
    if isinstance(check_model(model), Pairwise) or type(model) is FactorGraph:
        return model
    raise TypeError(
        "model must be an Ising, Potts or Markov logic model or a plain factor graph, got a "
        f"{type(model).__name__}, whose tables may have to stay normalised; to learn them as free "
        "factors, pass jaxmc.factor_graph(model.cardinalities, model.factor_blocks())"
    )


def arrays_of(model: Model) -> dict[str, Any]:
    """The parameters by name, in the order of their entries. Evidence is not among them."""
    if isinstance(model, Pairwise):
        return {"coupling": model.coupling, "field": model.field}
    name = "weights" if isinstance(model, MarkovLogic) else "log_tables"
    return {name: getattr(model, name)}


def flattened(arrays: Any) -> Any:
    xp = array_module(arrays)
    return xp.concatenate([np.zeros(0, bool), *map(xp.ravel, jax.tree.leaves(arrays))])


def with_entries(model: Model, entries: Float[Any, " entries"]) -> Model:
    """The inverse of `flattened(arrays_of(model))`."""
    leaves, layout = jax.tree.flatten(arrays_of(model))
    ends = np.cumsum([0, *map(np.size, leaves)])
    parts = zip(ends[:-1], ends[1:], leaves, strict=True)
    arrays = [entries[first:end].reshape(np.shape(leaf)) for first, end, leaf in parts]
    return dataclasses.replace(model, **jax.tree.unflatten(layout, arrays))


def entry_count(model: Model) -> int:
    return sum(map(np.size, jax.tree.leaves(arrays_of(model))))


def entry_numbers(model: Model) -> dict[str, Any]:
    """Arrays like the model's that hold each entry's place in the vector."""
    return arrays_of(with_entries(model, np.arange(entry_count(model))))


def chosen_entries(model: Model, learn: Learn) -> Bool[np.ndarray, " entries"]:
    arrays = arrays_of(model)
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
