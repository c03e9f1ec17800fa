"""Targets and proposals, in one form for importance sampling and rejection sampling.

A target is an unnormalised log density log p(x): a user's function, or -beta E(x) for a model. A
proposal q can be sampled and has a normalised log density. A model may also take a product proposal
q(x) = prod_i q_i(x_i), for which its tables give a bound on p / q.
"""

import inspect
import types
from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmc.models import Model
from jaxmc.models.base import check_model, conditioned, tempered_blocks, with_observed
from jaxmc.models.factors import Conditioned, temper
from jaxmc.montecarlo.problems import Problem
from jaxmc.support import checks
from jaxmc.support.pytree import PyTree, is_traced
from jaxmc.support.results import flags

Draw: TypeAlias = jaxtyping.PyTree
"""One draw, or a batch of them: any pytree of arrays that the user's functions agree on."""
LogDensity: TypeAlias = Callable[[Draw], ArrayLike]
_Result = TypeVar("_Result")
_BITS = 24


class Distribution(Protocol):
    """A distribution in the style of distrax or NumPyro."""

    @property
    def sample(self) -> Callable[..., Draw]: ...

    @property
    def log_prob(self) -> LogDensity: ...


class HasProbabilities(Protocol):
    """A result with marginals, such as that of `mean_field`."""

    @property
    def probabilities(self) -> ArrayLike: ...


class Proposal(PyTree):
    """A distribution to draw from, as two pure functions. A draw is any pytree of arrays.

    To change parameters without compiling again, bind them with `jax.tree_util.Partial`.
    """

    sample: Callable[[Array], Draw]
    """From a key to one draw."""
    log_density: LogDensity
    """From one draw to its normalised log density."""

    def __post_init__(self) -> None:
        for name in ("sample", "log_density"):
            object.__setattr__(self, name, as_function(name, getattr(self, name)))


AnyProposal: TypeAlias = Proposal | Distribution | HasProbabilities | ArrayLike | None


def as_function(name: str, function: object) -> Partial:
    """Wrap the function as a pytree, which `jit` tells from others by identity."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    return function if isinstance(function, Partial) else Partial(function)


def _is_distribution(value: object) -> bool:
    """Tell whether this is a `Proposal`, or a distribution in the style of distrax or NumPyro."""
    return isinstance(value, Proposal) or (hasattr(value, "sample") and hasattr(value, "log_prob"))


def as_proposal(name: str, value: object) -> Proposal:
    """Check a proposal, and convert a distribution of another library to one."""
    if not _is_distribution(value):
        raise TypeError(
            f"{name} must be a Proposal(sample, log_density), or have the methods sample and "
            f"log_prob, got {type(value).__name__}"
        )
    if isinstance(value, Proposal):
        return value
    # Methods of one object compare equal, so a second call finds the compiled program.
    return Proposal(types.MethodType(_sample, value), types.MethodType(_log_prob, value))


def one_number(name: str, value: ArrayLike | None) -> Float[Array, ""]:
    """Check that a log density returned one number."""
    if value is None or jnp.shape(value):
        got = "None" if value is None else f"shape {jnp.shape(value)}"
        raise ValueError(f"{name} must return one number for one draw, got {got}")
    return jnp.asarray(value, float)


def log_ratio(log_target: Array, log_proposal: Array) -> Array:
    """Compute log p - log q, which is NaN where q at its own draw is zero or not finite."""
    return jnp.where(jnp.isfinite(log_proposal), log_target - log_proposal, jnp.nan)


def _sample(distribution: Distribution, key: Array) -> Draw:
    takes_seed = "seed" in inspect.signature(distribution.sample).parameters
    return distribution.sample(seed=key) if takes_seed else distribution.sample(key)


def _log_prob(distribution: Distribution, draw: Draw) -> Array:
    # A batch of distributions is one draw with independent parts.
    return jnp.sum(distribution.log_prob(draw))


class ProductProposal(PyTree):
    """q(x) = prod_i q_i(x_i), in whole parts of 2^24 so that the density is exact."""

    model: Model
    parts: Int[Array, "variables max_states"]
    log_probabilities: Float[Array, "variables max_states"]

    @classmethod
    def of(cls, model: Model, probabilities: Array | None) -> "ProductProposal":
        """Normalise and round the rows, ignoring observed ones. None means uniform."""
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
        chex.assert_shape(self.parts, (model.size, model.max_states))
        states = jnp.sum(points >= jnp.cumsum(self.parts, axis=1)[:, :-1], axis=1)
        return model.values_of(states).astype(model.dtype).reshape(model.shape)

    def log_density(self, spins: Array) -> Array:
        states = self.model.states_of(spins.astype(jnp.int32)).reshape(-1, 1)
        return jnp.take_along_axis(self.log_probabilities, states, axis=1).sum()

    def log_bound(self, beta: Array) -> Float[Array, ""]:
        """Bound log p - log q over all draws, by the sum of each table's largest entry."""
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
        """Tell whether some state is never drawn although each of its tables allows it."""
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


def _checked_probabilities(model: Model, proposal: object, betas: tuple[int, ...]) -> Array:
    """Check an array, or a result's `probabilities`, and give each beta its own rows."""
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


class TargetAndProposal(PyTree):
    """A target and its proposal at one beta."""

    log_target: LogDensity
    proposal: Proposal | ProductProposal
    problems: Int[Array, ""]

    def propose(self, key: Array) -> tuple[Draw, Array, Array]:
        """Draw x from the proposal, and return x, log p(x) and log q(x)."""
        draw = self.proposal.sample(key)
        log_target = one_number("target", self.log_target(draw))
        return draw, log_target, one_number("proposal.log_density", self.proposal.log_density(draw))


class SamplingTask(PyTree):
    """The checked arguments. A model's proposal may be probabilities, or None for uniform."""

    target: Model | LogDensity
    proposal: Proposal | Array | None
    beta: Float[Array, "*betas"]

    @classmethod
    def of(cls, target: object, proposal: object, beta: ArrayLike | None) -> "SamplingTask":
        if not isinstance(target, Model):
            if beta is not None:
                raise ValueError("beta applies only when target is a model; scale the log density")
            if _is_distribution(target):
                target = as_proposal("target", target).log_density
            if not callable(target):
                raise TypeError(
                    f"target must be a log density or a jaxmc model, got {type(target).__name__}"
                )
            return cls(
                as_function("target", target), as_proposal("proposal", proposal), jnp.ones(())
            )
        model = check_model(target)
        betas = jnp.asarray(checks.betas(1.0 if beta is None else beta), float)
        if proposal is None:
            return cls(model, None, betas)
        if _is_distribution(proposal):
            return cls(model, as_proposal("proposal", proposal), betas)
        return cls(model, _checked_probabilities(model, proposal, betas.shape), betas)

    def at_each_beta(self, run: Callable[..., _Result], *arguments: Array | None) -> _Result:
        """Call `run(pair, beta, *arguments)`, mapped over the axis of beta if it has one."""

        def at(beta: Array, probabilities: Array | None, *rest: Array | None) -> _Result:
            return run(self._pair_at(beta, probabilities), beta, *rest)

        mapped = jax.vmap(at) if self.beta.ndim else at
        probabilities = None if isinstance(self.proposal, Proposal) else self.proposal
        return mapped(self.beta, probabilities, *arguments)

    def _pair_at(self, beta: Array, probabilities: Array | None) -> TargetAndProposal:
        target = self.target
        if isinstance(self.proposal, Proposal):
            if isinstance(target, Model):
                target = Partial(_checked_log_weight, target, beta)
            return TargetAndProposal(target, self.proposal, jnp.int32(0))
        assert isinstance(target, Model)
        product = ProductProposal.of(target, probabilities)
        uncovered = probabilities is not None and product.misses_a_state(beta)
        log_target = Partial(_log_weight, target, beta)
        return TargetAndProposal(log_target, product, flags({Problem.UNCOVERED: uncovered}))


def _log_weight(model: Model, beta: Array, spins: Array) -> Array:
    return temper(-model.energy(spins), beta)


def _checked_log_weight(model: Model, beta: Array, draw: Draw) -> Array:
    """Compute -beta E(draw): -inf against the evidence, and NaN for what is no configuration."""
    if getattr(draw, "shape", None) != model.shape:
        raise ValueError(
            f"proposal.sample must return one configuration of shape {model.shape}, "
            f"got {getattr(draw, 'shape', type(draw).__name__)}"
        )
    states = model.states_of(jnp.asarray(draw).astype(jnp.int32))
    exists = (states >= 0) & (states < model.cardinalities.reshape(model.shape))
    spins = model.values_of(states).astype(model.dtype)
    agrees = jnp.all(model.clamp(spins) == spins)
    log_density = jnp.where(agrees, _log_weight(model, beta, spins), -jnp.inf)
    return jnp.where(jnp.all(exists & (spins == draw)), log_density, jnp.nan)
