"""A series of observations, some of them missing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool


def checked_series(observations: Any, missing: Any) -> tuple[Any, Bool[Array, " steps"]]:
    """Arrays with one row for each step, and the mask. A list is read as one array."""
    try:
        series = jax.tree.map(jnp.asarray, observations, is_leaf=lambda x: isinstance(x, list))
    except (TypeError, ValueError) as error:
        raise TypeError(f"observations must be arrays of numbers: {error}") from None
    shapes = [leaf.shape for leaf in jax.tree.leaves(series)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "observations must be arrays with one row for each step, and at least one step, "
            f"got shapes {shapes}"
        )
    (steps,) = lengths
    mask = jnp.asarray(np.zeros(steps, bool) if missing is None else missing)
    if mask.dtype != bool or mask.shape != (steps,):
        raise ValueError(
            f"missing must hold one boolean for each of the {steps} steps, "
            f"got {mask.dtype} of shape {mask.shape}"
        )
    return series, mask


def all_nan(series: Any) -> Bool[Array, "#steps"]:
    """The steps that have floating-point entries, and NaN in all of them."""
    rows = [
        jnp.isnan(leaf).reshape(len(leaf), -1).all(axis=1)
        for leaf in jax.tree.leaves(series)
        if jnp.issubdtype(leaf.dtype, jnp.inexact) and leaf.size
    ]
    return jnp.stack(rows).all(axis=0) if rows else jnp.zeros(1, bool)
