"""Checking the data, and working through it in bounded memory."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmc.learning.parameters import flattened
from jaxmc.models import Ising, Model
from jaxmc.runtime.sharding import each_shard
from jaxmc.support import checks
from jaxmc.support.pytree import Tree, is_traced
from jaxmc.support.xla import run_once

Spins = Int[Array, " configurations *shape"]

_ENTRIES_AT_ONCE = 2**22
# A gradient adds its terms one by one, which in float32 drifts over many more than this.
_EXAMPLES_AT_ONCE = 2**11


def checked_examples(model: Model, data: ArrayLike) -> tuple[Spins, bool | Array]:
    """Check the data, and tell whether whatever is traced in it and in the model is valid."""
    values = checks.real_array("data", data)
    if not values.size:
        raise ValueError(f"data must hold at least one example, got shape {values.shape}")
    if values.shape[1:] != model.shape:
        expected = ", ".join(map(str, model.shape))
        advice = "; one example needs an axis too: data[None]" * (values.shape == model.shape)
        raise ValueError(f"data must have shape (examples, {expected}), got {values.shape}{advice}")
    values = values.reshape(len(values), model.size)
    if not is_traced(values):
        _check_values(model, values)
    spins, differs, forbidden, has_numbers = run_once(_nearest, values.size, model, values)
    if is_traced(spins):
        return spins, has_numbers & ~differs.any() & ~forbidden.any()
    if len(places := np.argwhere(differs)):
        example, variable = places[0]
        raise ValueError(
            f"data must agree with the model's evidence, but example {example} gives variable "
            f"{variable} the value {values[example, variable]:g}"
        )
    if not has_numbers:
        raise ValueError("model must not have a parameter that is NaN or +inf")
    if len(examples := np.flatnonzero(forbidden)):
        raise ValueError(
            f"data must be possible, but the model forbids {len(examples)} of {len(spins)} "
            f"examples, first example {examples[0]}: it meets a -inf entry or breaks a hard formula"
        )
    return spins, True


def each_example(
    function: Callable[[Tree], Tree], examples: Tree, model: Model, mesh: Mesh | None = None
) -> Tree:
    """Apply `vmap` in pieces, which bounds a gradient's memory too.

    With a mesh each device takes an equal share of the examples, and every device gets all results.
    """
    count = len(jax.tree.leaves(examples)[0])
    if mesh is not None:

        def split(array: Array) -> Array:
            spare = [(0, -count % mesh.size)] + [(0, 0)] * (array.ndim - 1)
            padded = jnp.pad(array, spare, mode="edge")
            return padded.reshape(mesh.size, len(padded) // mesh.size, *array.shape[1:])

        on_device = functools.partial(each_example, function, model=model)
        stacked = each_shard((), jax.tree.map(split, examples), function=on_device, mesh=mesh)
        stacked = jax.lax.with_sharding_constraint(stacked, NamedSharding(mesh, PartitionSpec()))
        return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2)[:count], stacked)
    work = (model.size + model._incidence_count()) * model.max_states
    at_once = min(max(1, _ENTRIES_AT_ONCE // work), _EXAMPLES_AT_ONCE)
    if count <= at_once:
        return jax.vmap(function)(examples)
    return jax.lax.map(jax.checkpoint(function), examples, batch_size=at_once)


def energies(model: Model, spins: Array) -> Float[Array, " examples"]:
    """Compute the energy of each configuration, in bounded memory."""
    return each_example(model.energy, spins, model)


def _nearest(
    model: Model, values: Float[Array, "examples variables"]
) -> tuple[Array, Bool[Array, "examples variables"], Bool[Array, " examples"], Bool[Array, ""]]:
    """Find the nearest configurations in range that keep the evidence, and say what was wrong."""
    states = jnp.clip(model.states_of(jnp.nan_to_num(values)), 0, model.cardinalities[None] - 1)
    spins = model.clamp(model.values_of(states.astype(model.dtype)).reshape(-1, *model.shape))
    differs = spins.reshape(values.shape) != values
    has_numbers = jnp.all(flattened(model._parameters()) < jnp.inf)
    return spins, differs, ~jnp.isfinite(energies(model, spins)), has_numbers


def _check_values(model: Model, values: np.ndarray) -> None:
    try:
        model.check_values("data", np.arange(model.size), values)
    except ValueError as error:
        if isinstance(model, Ising) and np.isin(values, (0, 1)).all():
            raise ValueError(f"{error}; for bits, pass 2 * data - 1") from None
        raise
