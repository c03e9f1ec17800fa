"""Mean field, naive or structured, from several starts at once."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Key

from jaxmc.models.base import Model, check_model
from jaxmc.models.conditioning import with_observed
from jaxmc.models.pairwise import Pairwise
from jaxmc.support import checks
from jaxmc.variational.derivatives import fixed_point, stationary_value
from jaxmc.variational.factorised.ascent import Climb, Limits, Point, ascend, optimise
from jaxmc.variational.factorised.family import Family, Tables, plan_family
from jaxmc.variational.factorised.forests import Forest, choose_forest
from jaxmc.variational.factorised.objective import (
    ByState,
    beliefs_and_entropy,
    best_fields,
    member,
    objective,
    rounding_allowance,
)
from jaxmc.variational.factorised.result import MeanField, structure_of, with_magnitudes
from jaxmc.variational.factorised.starts import avoid_zeros, random_start
from jaxmc.variational.problems import Problem, first_problem, is_invalid, raise_if_meaningless
from jaxmc.variational.result import checked_tolerance, for_each_beta, padded

# Two optima are different if some probability differs by more than this.
_DISTINCT = 0.05


def mean_field(
    key: Key[Array, ""],
    model: Model,
    beta: ArrayLike = 1.0,
    *,
    restarts: int = 8,
    iterations: int = 1000,
    tolerance: float = 1e-4,
    optimizer: optax.GradientTransformation | None = None,
    subgraph: str | ArrayLike | None = None,
) -> MeanField:
    """The product distribution closest to the model, and the lower bound on log Z that it gives.

    The result is differentiable in the model and beta, in memory that is free of `iterations`.

    Args:
        key: for the starts.
        model: any model.
        beta: one inverse temperature, or a vector of them.
        restarts: how many starts to climb from.
        iterations: the most sweeps, or steps of the optimiser, in each stage.
        tolerance: the change in the probabilities below which they have converged.
        optimizer: an optax optimiser to use in place of coordinate ascent.
        subgraph: "forest", or the (edges, 2) flat indices of one, for a product over trees rather
            than over variables. Edges are kept, strongest or earliest first, as long as no factor
            outside the forest joins two variables of one tree.

    >>> import jaxmc
    >>> for subgraph in None, "forest":
    ...     fit = mean_field(jax.random.key(0), jaxmc.ising((4, 4)), 0.2, subgraph=subgraph)
    ...     print(f"{fit.log_z:.1f}")
    11.1
    11.3
    """
    key, model, betas = checks.key(key), check_model(model), checks.betas(beta)
    restarts = checks.integer("restarts", restarts)
    limits = Limits(checks.integer("iterations", iterations), checked_tolerance(tolerance))
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), got {optimizer!r}"
        )
    fit = _solve(key, model, betas, limits, restarts, optimizer, choose_forest(model, subgraph))
    raise_if_meaningless(fit.problems)
    return dataclasses.replace(fit, beta=betas)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _solve(key: Array, model: Model, betas: Array, *settings: Any) -> MeanField:
    return for_each_beta(lambda beta: _solve_one(key, model, beta, *settings), betas)


def _solve_one(
    key: Array,
    model: Model,
    beta: Array,
    limits: Limits,
    restarts: int,
    optimizer: optax.GradientTransformation | None,
    forest: Forest,
) -> MeanField:
    free, magnitudes = with_magnitudes(model, beta)
    naive = plan_family(free, np.zeros((0, 2), int))
    family = plan_family(free, forest.edges.array) if len(forest.edges.array) else naive
    tables = family.split(free)
    held = jax.lax.stop_gradient((naive.split(free), tables, family.split(magnitudes)))
    naive_tables, held_tables, sizes = held
    climb_from = ascend if optimizer is None else functools.partial(optimise, optimizer)

    def restart(number: Array) -> tuple[Climb, Array]:
        start_key, search_key = jax.random.split(jax.random.fold_in(key, number))
        point = random_start(start_key, naive_tables, number)
        if not isinstance(model, Pairwise):
            point = avoid_zeros(search_key, naive, naive_tables, point, limits.iterations)
        climb = climb_from(naive, naive_tables, point, limits)
        if family is not naive:
            # Going on from the naive optimum is what makes the bound no worse than it.
            point = Point(naive_tables.own, climb.point.probabilities)
            climb = climb_from(family, held_tables, point, limits)
        fields = climb.point.fields
        allowance = rounding_allowance(family, sizes, held_tables, fields)
        bound = objective(family, held_tables, fields) - allowance
        return climb, jnp.where(jnp.isnan(bound), -jnp.inf, bound)

    climbs, bounds = jax.vmap(restart)(jnp.arange(restarts))
    best, settled = bounds.argmax(), (climbs.change <= limits.tolerance) & (bounds > -jnp.inf)
    reached = climbs.point.probabilities
    elsewhere = jnp.abs(reached - reached[best][None]).max(axis=(1, 2)) > _DISTINCT
    found = {
        Problem.INVALID: is_invalid(model, free),
        Problem.IMPOSSIBLE: jnp.isneginf(jnp.minimum(free.constant, tables.own.max(axis=0).min())),
        Problem.INFEASIBLE: jnp.isneginf(bounds[best]),
        Problem.UNSETTLED: ~settled[best],
    }
    fields = fixed_point(functools.partial(_update, family), tables, climbs.point.fields[best])
    beliefs, entropy = beliefs_and_entropy(family, tables, fields)
    return MeanField(
        probabilities=with_observed(model, padded(beliefs.own.T, model.max_states)),
        log_z=stationary_value(bounds[best], jax.tree.leaves(tables), jax.tree.leaves(beliefs)),
        entropy=entropy,
        beta=beta,
        iterations=climbs.iterations[best],
        problems=first_problem(found),
        bounds=bounds,
        multimodal=jnp.any(settled & elsewhere) & settled[best],
        _fields=fields,
        _forest=forest,
        _structure=structure_of(model),
    )


def _update(family: Family, tables: Tables, fields: ByState) -> ByState:
    """Every tree's update at once, within the states that have weight."""
    updated = best_fields(family, tables, member(family, tables, fields).probabilities)
    return jnp.where(jnp.isneginf(fields), -jnp.inf, updated)
