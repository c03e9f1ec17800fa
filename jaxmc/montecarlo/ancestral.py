"""Ancestral sampling (Henrion, 1988) and likelihood weighting (Fung and Chang, 1989).

A Bayesian network is p(x) = prod_i p(x_i | parents of i), so drawing each variable after its
parents gives an exact sample. Likelihood weighting clamps the observed variables instead, and
weights the draw by the product of p(x_i | parents of i) over them. The mean weight estimates
P(evidence). All the variables are drawn in one scan, by inverting cumulative sums.
"""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmc.models import BayesianNetwork
from jaxmc.models.base import clamped_states
from jaxmc.models.bayesian_network import is_distribution
from jaxmc.montecarlo.importance import WeightedSamples
from jaxmc.montecarlo.problems import report
from jaxmc.montecarlo.proposal import Proposal
from jaxmc.montecarlo.resampling import MOST_SAMPLES
from jaxmc.montecarlo.weights import map_indices
from jaxmc.support import checks
from jaxmc.support.pytree import PyTree, static

_FREE = -1
_NO_STATE = -1


def ancestral_sample(
    key: Array, network: BayesianNetwork, *, samples: int
) -> Int[Array, "samples variables"]:
    """Draw exact samples from a network without evidence, each variable after its parents.

    Entries are positions in `network.states(variable)`. If a traced row is no distribution,
    where nothing can be raised, every entry is -1.

    >>> from jaxmc.models import bayesian_network
    >>> unlike = bayesian_network({"A": [0, 1], "B": [[0, 1], [1, 0]]}, {"B": ["A"]})
    >>> ancestral_sample(jax.random.key(0), unlike, samples=2).tolist()
    [[1, 0], [1, 0]]
    """
    key, network = checks.key(key), _checked(network)
    if network.evidence is not None:
        raise ValueError(
            "network must have no evidence, which ancestral sampling cannot condition on: use "
            "likelihood_weighting, or network.with_evidence(None) for the prior"
        )
    return _draw(key, network, checks.integer("samples", samples, maximum=MOST_SAMPLES))


def likelihood_weighting(key: Array, network: BayesianNetwork, *, samples: int) -> WeightedSamples:
    """Draw ancestrally with the evidence clamped, and weight each draw by its likelihood.

    `log_z` estimates log P(evidence). If every weight is zero, as for impossible evidence, this
    raises `ValueError`, and doubtful weights warn. Under `jit` or `vmap`, read `problems` instead.
    """
    key, network = checks.key(key), _checked(network)
    result = _weighted_draws(key, network, checks.integer("samples", samples, maximum=MOST_SAMPLES))
    report(result)
    return result


def ancestral_proposal(network: BayesianNetwork) -> Proposal:
    """Make the proposal that draws ancestrally with the evidence clamped."""
    network = _checked(network)
    return Proposal(Partial(_draw_one, _plan_of(network)), Partial(_log_density, network))


def _checked(network: object) -> BayesianNetwork:
    if not isinstance(network, BayesianNetwork):
        raise TypeError(
            "network must be a Bayesian network, from bayesian_network or a .bif file, "
            f"got {type(network).__name__}"
        )
    network.check_tables()
    return network


@functools.partial(jax.jit, static_argnames="samples")
def _draw(key: Array, network: BayesianNetwork, samples: int) -> Int[Array, "samples variables"]:
    return _plan_of(network).draw(key, samples)


@functools.partial(jax.jit, static_argnames="samples")
def _weighted_draws(key: Array, network: BayesianNetwork, samples: int) -> WeightedSamples:
    plan = _plan_of(network)
    draws = plan.draw(key, samples)
    chex.assert_shape(draws, (samples, network.size))
    logs = map_indices(lambda index: _log_product(network, draws[index], observed=True), samples)
    return WeightedSamples.of(draws, jnp.where(plan.valid, logs, jnp.nan))


def _log_density(network: BayesianNetwork, draw: ArrayLike) -> Float[Array, ""]:
    draw = jnp.asarray(draw)
    checks.shape_among("draw", draw, {network.shape: "one configuration"})
    possible = (draw >= 0) & (draw < network.cardinalities) & (network.clamp(draw) == draw)
    return jnp.where(possible.all(), _log_product(network, draw, observed=False), -jnp.inf)


def _log_product(network: BayesianNetwork, draw: Array, *, observed: bool) -> Float[Array, ""]:
    """Sum log P(variable | parents) over the observed variables, or over the others."""
    states, total = draw.astype(jnp.int32), jnp.zeros(())
    for scopes, tables in network.factor_blocks():
        rows = np.flatnonzero(np.isin(scopes[:, -1], network.observed) == observed)
        if len(rows):
            total += jnp.asarray(tables)[(rows, *states[scopes[rows].T])].sum()
    return total


class _AncestralPlan(PyTree):
    """A variable's row starts at its `start` plus its parents' states times their `strides`."""

    order: Int[Array, " variables"]
    parents: Int[Array, "variables most_parents"]
    strides: Int[Array, "variables most_parents"]
    starts: Int[Array, " variables"]
    cardinalities: Int[Array, " variables"]
    clamped: Int[Array, " variables"]
    thresholds: Float[Array, " entries"]
    valid: Bool[Array, ""]
    """False if a traced row is no distribution, or traced evidence no state."""
    max_states: int = static()
    dtype: np.dtype = static()

    def draw(self, key: Array, samples: int) -> Int[Array, "samples variables"]:
        """Draw all but the observed variables. Unless `valid`, every entry is -1."""

        def draw_variable(states: Array, variable: Array) -> tuple[Array, None]:
            offsets = states[self.parents[variable]] * self.strides[variable][:, None]
            rows = self.starts[variable] + offsets.sum(axis=0, dtype=jnp.int32)
            uniforms = _uniform(jax.random.fold_in(key, variable), samples)
            drawn = self._invert(rows, self.cardinalities[variable], uniforms)
            state = jnp.where(self.clamped[variable] == _FREE, drawn, self.clamped[variable])
            row = state.astype(self.dtype)
            return jax.lax.dynamic_update_index_in_dim(states, row, variable, 0), None

        empty = jnp.zeros((len(self.order), samples), self.dtype)
        states, _ = jax.lax.scan(draw_variable, empty, self.order)
        return jnp.where(self.valid, states.T, _NO_STATE)

    def _invert(self, rows: Array, size: Array, uniforms: Array) -> Array:
        """Count each row's thresholds at or below its uniform, by bisection."""
        bits = (self.max_states - 1).bit_length()

        def halve(step: Array, count: Array) -> Array:
            trial = jnp.minimum(count + (1 << (bits - 1 - step)), size).astype(jnp.int32)
            return jnp.where(self.thresholds[rows + trial - 1] <= uniforms, trial, count)

        return jax.lax.fori_loop(0, bits, halve, jnp.zeros_like(rows))


def _draw_one(plan: _AncestralPlan, key: Array) -> Int[Array, " variables"]:
    return plan.draw(checks.key(key), 1)[0]


@jax.jit
def _plan_of(network: BayesianNetwork) -> _AncestralPlan:
    """Flatten the tables and their strides, so that one scan can draw every variable."""
    most_parents = max(scopes.shape[1] for scopes in network.scopes()) - 1
    parents, strides = np.zeros((2, network.size, max(most_parents, 1)), np.int32)
    starts, entries = np.zeros(network.size, np.int32), 0
    for scopes, tables in network.factor_blocks():
        children, count = scopes[:, -1], scopes.shape[1] - 1
        parents[children, :count] = scopes[:, :-1]
        strides[children, :count] = np.cumprod(tables.shape[:1:-1], dtype=int)[::-1]
        starts[children] = entries + np.arange(len(scopes)) * (tables.size // len(scopes))
        entries += tables.size
    probabilities = [jnp.exp(tables) for tables in network.log_tables]
    clamped, is_observed = (
        clamped_states(network),
        np.isin(np.arange(network.size), network.observed),
    )
    sound = [is_distribution(each).all() for each in probabilities]
    sound.append(jnp.all((clamped >= 0) & (clamped < network.cardinalities)))
    return _AncestralPlan(
        order=jnp.asarray(network.order.array),
        parents=jnp.asarray(parents),
        strides=jnp.asarray(strides),
        starts=jnp.asarray(starts),
        cardinalities=jnp.asarray(network.cardinalities),
        clamped=jnp.where(is_observed, clamped, _FREE),
        thresholds=jnp.concatenate([_thresholds(each).ravel() for each in probabilities]),
        valid=jnp.stack(sound).all(),
        max_states=network.max_states,
        dtype=network.dtype,
    )


def _thresholds(probabilities: Float[Array, "*rows states"]) -> Float[Array, "*rows states"]:
    """Compute cumulative sums that end in inf, in which a zero has no width despite rounding."""
    sums = jnp.where(probabilities > 0, jnp.cumsum(probabilities, axis=-1), 0)
    sums = jax.lax.cummax(jax.lax.stop_gradient(sums), axis=sums.ndim - 1)
    total = sums[..., -1:]
    return jnp.where(sums < total, sums / total, jnp.inf)


def _uniform(key: Array, samples: int) -> Float[Array, " samples"]:
    """Draw uniforms with 32 bits near zero, since 23 bits would favour a rare state."""
    return (jax.random.bits(key, (samples,), jnp.uint32).astype(float) + 0.5) * 2.0**-32
