"""A user's state-space model, and one particle's move through it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.montecarlo.proposal import as_function, as_proposal, log_ratio, one_number
from jaxmc.support.pytree import PyTree


class StateSpaceModel(PyTree):
    """A hidden Markov process, as pure functions of one state. States are any pytree of arrays.

    `time` counts from 0, and is the index of the state that is drawn or observed. To change
    parameters without compiling again, bind them with `jax.tree_util.Partial`.
    """

    initial: Callable[..., Any]
    """`initial(key)` draws the state at time 0."""
    transition: Callable[..., Any]
    """`transition(key, previous, time)` draws the next state."""
    observation_log_density: Callable[..., Any]
    """`observation_log_density(observation, state, time)`."""
    initial_log_density: Callable[..., Any] | None = None
    """`initial_log_density(state)`, which only an `initial_proposal` needs."""
    transition_log_density: Callable[..., Any] | None = None
    """`transition_log_density(state, previous, time)`, which only a `proposal` needs."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            function = getattr(self, field.name)
            if function is not None or field.default is not None:
                object.__setattr__(self, field.name, as_function(field.name, function))


class Mover(PyTree):
    """A model with its proposals, which are None where the model's own dynamics serve."""

    model: StateSpaceModel
    initial_proposal: Any
    proposal: Any

    @classmethod
    def of(cls, model: Any, initial_proposal: Any, proposal: Any) -> "Mover":
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model must be a StateSpaceModel, got {type(model).__name__}")

        def checked(name: str, function: Any, density: str) -> Any:
            if function is not None and getattr(model, density) is None:
                raise ValueError(f"{name} needs the model's {density} to weight its draws")
            return None if function is None else as_function(name, function)

        return cls(
            model,
            checked("initial_proposal", initial_proposal, "initial_log_density"),
            checked("proposal", proposal, "transition_log_density"),
        )

    def move(
        self, key: Array, previous: Any, observation: Any, time: Array, first: bool, observed: bool
    ) -> tuple[Any, Array]:
        """The time update and the measurement update: a new state, and its log weight.

        At the first step, `previous` gives only the shapes and types.
        """
        model, given = self.model, () if first else (previous, time)
        name, propose, draw, density = (
            ("initial_proposal", self.initial_proposal, "initial", "initial_log_density")
            if first
            else ("proposal", self.proposal, "transition", "transition_log_density")
        )
        if observed and propose is not None:
            arguments = (observation,) if first else (previous, observation, time)
            proposal = as_proposal(f"what {name} returns", propose(*arguments))
            state = _like(previous, proposal.sample(key), name)
            log_weight = log_ratio(
                one_number(density, getattr(model, density)(state, *given)),
                one_number(f"the log density of {name}", proposal.log_density(state)),
            )
        else:
            state = _like(previous, getattr(model, draw)(key, *given), draw)
            log_weight = jnp.zeros(())
        if not observed:
            return state, log_weight
        fit = model.observation_log_density(observation, state, time)
        return state, multiply(log_weight, one_number("observation_log_density", fit))


def multiply(log_weight: Array, log_factor: Array) -> Array:
    """A weight of zero stays zero: its particle may be where the densities are undefined."""
    return jnp.where(log_weight == -jnp.inf, -jnp.inf, log_weight + log_factor)


def _like(template: Any, state: Any, name: str) -> Any:
    """The state in the types of the initial one, from which it may differ only in precision."""
    state = jax.tree.map(jnp.asarray, state)

    def kind(dtype: Any) -> list[bool]:
        return [jnp.issubdtype(dtype, family) for family in (jnp.floating, jnp.integer)]

    def form(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(leaf.shape, kind(leaf.dtype)) for leaf in leaves]

    def describe(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)

    if form(state) != form(template):
        raise TypeError(
            f"{name} must draw a state like initial's, {describe(template)}, got {describe(state)}"
        )
    return jax.tree.map(lambda new, old: new.astype(old.dtype), state, template)
