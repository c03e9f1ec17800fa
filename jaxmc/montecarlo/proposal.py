"""Distributions to draw from, and users' functions as arguments of compiled programs."""

import inspect
import types
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxmc.support.pytree import PyTree


class Proposal(PyTree):
    """A distribution to draw from, as two pure functions. A draw is any pytree of arrays.

    To change parameters without compiling again, bind them with `jax.tree_util.Partial`.
    """

    sample: Callable[[Array], Any]
    """From a key to one draw."""
    log_density: Callable[[Any], Any]
    """From one draw to its normalised log density."""

    def __post_init__(self) -> None:
        for name in ("sample", "log_density"):
            object.__setattr__(self, name, as_function(name, getattr(self, name)))


def as_function(name: str, function: Any) -> Partial:
    """The function as a pytree, which `jit` tells from others by identity."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    return function if isinstance(function, Partial) else Partial(function)


def is_distribution(value: Any) -> bool:
    """Whether this is a `Proposal`, or in the style of distrax or NumPyro."""
    return isinstance(value, Proposal) or (hasattr(value, "sample") and hasattr(value, "log_prob"))


def as_proposal(name: str, value: Any) -> Proposal:
    if not is_distribution(value):
        raise TypeError(
            f"{name} must be a Proposal(sample, log_density), or have the methods sample and "
            f"log_prob, got {type(value).__name__}"
        )
    if isinstance(value, Proposal):
        return value
    # Methods of one object compare equal, so a second call finds the compiled program.
    return Proposal(types.MethodType(_sample, value), types.MethodType(_log_prob, value))


def one_number(name: str, value: Any) -> Float[Array, ""]:
    """What a log density returned, checked."""
    if value is None or jnp.shape(value):
        got = "None" if value is None else f"shape {jnp.shape(value)}"
        raise ValueError(f"{name} must return one number for one draw, got {got}")
    return jnp.asarray(value, float)


def log_ratio(log_target: Array, log_proposal: Array) -> Array:
    """The log weight, which is NaN where the proposal's density at its own draw is not finite."""
    return jnp.where(jnp.isfinite(log_proposal), log_target - log_proposal, jnp.nan)


def _sample(distribution: Any, key: Array) -> Any:
    takes_seed = "seed" in inspect.signature(distribution.sample).parameters
    return distribution.sample(seed=key) if takes_seed else distribution.sample(key)


def _log_prob(distribution: Any, draw: Any) -> Array:
    # A batch of distributions is one draw with independent parts.
    return jnp.sum(distribution.log_prob(draw))
