"""Distributions to draw from, and users' functions as arguments of compiled programs.

A proposal for a model that draws each variable on its own, and what the tables say about it.

A target with its proposal, in one form whether the target is a function or a model.
"""

import inspect
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxmc.models import Model
from jaxmc.models.base import check_model, conditioned, tempered_blocks, with_observed
from jaxmc.models.factors import Conditioned, temper
from jaxmc.montecarlo.problems import Problem
from jaxmc.support import checks
from jaxmc.support.pytree import PyTree, is_traced
from jaxmc.support.results import flags

_BITS = 24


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


class Independent(PyTree):
    """Probabilities in whole parts of 2^24, so that the density is exactly that of the draws."""

    model: Model
    parts: Int[Array, "variables max_states"]
    log_probabilities: Float[Array, "variables max_states"]

    @classmethod
    def of(cls, model: Model, probabilities: Array | None) -> "Independent":
        """Uniform for None. Rows need not be normalised, and observed ones are ignored."""
        exists = _exists(model.cardinalities, model.max_states)
        rows = jnp.ones(exists.shape) if probabilities is None else probabilities
        rows = with_observed(model, rows.reshape(exists.shape)).reshape(exists.shape)
        rows = jax.lax.stop_gradient(jnp.where(exists, rows, 0.0))
        shares = rows / rows.sum(axis=1, keepdims=True)
        parts = jnp.where(rows > 0, jnp.maximum(shares * 2**_BITS, 1), 0).astype(jnp.int32)
        likeliest = jax.nn.one_hot(shares.argmax(axis=1), model.max_states, dtype=jnp.int32)
        parts += likeliest * (2**_BITS - parts.sum(axis=1, keepdims=True, dtype=jnp.int32))
        is_valid = jnp.all((rows >= 0) & (shares >= 0))
        return cls(
            model, parts, jnp.where(is_valid, jnp.log(parts.astype(float) / 2**_BITS), jnp.nan)
        )

    def sample(self, key: Array) -> Array:
        model = self.model
        points = (jax.random.bits(key, (model.size, 1), jnp.uint32) >> 32 - _BITS).astype(jnp.int32)
        states = jnp.sum(points >= jnp.cumsum(self.parts, axis=1)[:, :-1], axis=1)
        return model.values_of(states).astype(model.dtype).reshape(model.shape)

    def log_density(self, spins: Array) -> Array:
        states = self.model.states_of(spins.astype(jnp.int32)).reshape(-1, 1)
        return jnp.take_along_axis(self.log_probabilities, states, axis=1).sum()

    def log_bound(self, beta: Array) -> Float[Array, ""]:
        """At least log target - log proposal at any draw, from each table's own largest entry."""
        tables = self._tables(beta)
        ratios = jnp.where(self.parts > 0, -self.log_probabilities, -jnp.inf)
        bound = tables.constant
        for scopes, log_tables in tables.blocks:
            if scopes.shape[1] == 1:
                ratios = ratios.at[scopes[:, 0], : log_tables.shape[1]].add(log_tables)
            else:
                bound += log_tables.reshape(len(scopes), -1).max(axis=1).sum()
        return bound + ratios.max(axis=1).sum()

    def misses_a_state(self, beta: Array) -> Bool[Array, ""]:
        """Whether a state is never drawn although each of its tables allows it."""
        tables = self._tables(beta)
        allowed = jnp.asarray(_exists(tables.cardinalities, self.model.max_states), jnp.int32)
        for scopes, log_tables in tables.blocks:
            for position, variables in enumerate(scopes.T, start=1):
                others = tuple(axis for axis in range(1, log_tables.ndim) if axis != position)
                possible = jnp.any(log_tables > -jnp.inf, axis=others).astype(jnp.int32)
                allowed = allowed.at[variables, : possible.shape[1]].min(possible)
        is_free = tables.cardinalities[:, None] > 1
        return jnp.any(is_free & (allowed > 0) & (self.parts == 0))

    def _tables(self, beta: Array) -> Conditioned:
        return conditioned(self.model, tempered_blocks(self.model, beta))


def checked_probabilities(model: Model, proposal: Any, betas: tuple[int, ...]) -> Any:
    """From an array, or from a result that has `probabilities`. Each beta gets its own rows."""
    if callable(proposal):
        raise TypeError("proposal must be a Proposal(sample, log_density), got a bare function")
    array = checks.real_array("proposal", getattr(proposal, "probabilities", proposal))
    shape = (*model.shape, model.max_states)
    meanings = {(*betas, *shape): "for each beta", shape: "each variable's probabilities by state"}
    checks.shape_among("proposal", array, meanings)
    if not is_traced(array):
        rows = array.reshape(-1, model.size, model.max_states)
        rows = rows * _exists(model.cardinalities, model.max_states)[None]
        invalid = ((rows < 0).any(axis=2) | (rows.sum(axis=2) == 0)).any(axis=0)
        invalid[model.observed] = False
        if invalid.any():
            raise ValueError(
                f"proposal must give variable {invalid.argmax()} probabilities that are not "
                "negative and not all zero"
            )
    return jnp.broadcast_to(jnp.asarray(array, float), (*betas, *shape))


def _exists(cardinalities: np.ndarray, max_states: int) -> np.ndarray:
    return np.arange(max_states) < cardinalities[:, None]


class Pair(PyTree):
    """At one beta."""

    log_target: Callable[[Any], Any]
    proposal: Proposal | Independent
    problems: Int[Array, ""]

    def propose(self, key: Array) -> tuple[Any, Array, Array]:
        """A draw, with the target's log density there and the proposal's."""
        draw = self.proposal.sample(key)
        log_target = one_number("target", self.log_target(draw))
        return draw, log_target, one_number("proposal.log_density", self.proposal.log_density(draw))


class Request(PyTree):
    """The checked arguments. A model's proposal may be probabilities, or None for uniform."""

    target: Any
    proposal: Any
    beta: Any

    @classmethod
    def of(cls, target: Any, proposal: Any, beta: Any) -> "Request":
        if not isinstance(target, Model):
            if beta is not None:
                raise ValueError("beta applies only when target is a model; scale the log density")
            if is_distribution(target):
                target = as_proposal("target", target).log_density
            if not callable(target):
                raise TypeError(
                    f"target must be a log density or a jaxmc model, got {type(target).__name__}"
                )
            return cls(
                as_function("target", target), as_proposal("proposal", proposal), jnp.ones(())
            )
        model = check_model(target)
        beta = jnp.asarray(checks.betas(1.0 if beta is None else beta), float)
        if is_distribution(proposal):
            proposal = as_proposal("proposal", proposal)
        elif proposal is not None:
            proposal = checked_probabilities(model, proposal, beta.shape)
        return cls(model, proposal, beta)

    def at_each_beta(self, run: Callable[..., Any], *arguments: Any) -> Any:
        """`run(pair, beta, *arguments)`, where each argument has the leading shape of beta."""
        shared = isinstance(self.proposal, Proposal)

        def at(beta: Array, probabilities: Any, *rest: Any) -> Any:
            return run(self._pair(self.proposal if shared else probabilities, beta), beta, *rest)

        mapped = jax.vmap(at) if self.beta.ndim else at
        return mapped(self.beta, None if shared else self.proposal, *arguments)

    def _pair(self, proposal: Any, beta: Array) -> Pair:
        if not isinstance(self.target, Model):
            return Pair(self.target, proposal, jnp.int32(0))
        if isinstance(proposal, Proposal):
            return Pair(Partial(_at_any_draw, self.target, beta), proposal, jnp.int32(0))
        independent = Independent.of(self.target, proposal)
        uncovered = proposal is not None and independent.misses_a_state(beta)
        log_target = Partial(_at_configuration, self.target, beta)
        return Pair(log_target, independent, flags({Problem.UNCOVERED: uncovered}))


def _at_configuration(model: Model, beta: Array, spins: Array) -> Array:
    return temper(-model.energy(spins), beta)


def _at_any_draw(model: Model, beta: Array, draw: Any) -> Array:
    """-inf for a draw that contradicts the evidence, and NaN for one that is no configuration."""
    if getattr(draw, "shape", None) != model.shape:
        raise ValueError(
            f"proposal.sample must return one configuration of shape {model.shape}, "
            f"got {getattr(draw, 'shape', type(draw).__name__)}"
        )
    states = model.states_of(jnp.asarray(draw).astype(jnp.int32))
    exists = (states >= 0) & (states < model.cardinalities.reshape(model.shape))
    spins = model.values_of(states).astype(model.dtype)
    agrees = jnp.all(model.clamp(spins) == spins)
    log_density = jnp.where(agrees, _at_configuration(model, beta, spins), -jnp.inf)
    return jnp.where(jnp.all(exists & (spins == draw)), log_density, jnp.nan)
