"""A Bayesian network laid out for one scan that draws each variable after its parents."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.models import BayesianNetwork
from jaxmc.models.conditional_tables import is_distribution
from jaxmc.models.conditioning import held_states
from jaxmc.support.pytree import PyTree, static

_FREE = -1
NO_STATE = -1


class Ancestry(PyTree):
    """A variable's row starts at its `start` plus its parents' states times their `strides`."""

    order: Int[Array, " variables"]
    parents: Int[Array, "variables most_parents"]
    strides: Int[Array, "variables most_parents"]
    starts: Int[Array, " variables"]
    cardinalities: Int[Array, " variables"]
    held: Int[Array, " variables"]
    thresholds: Float[Array, " entries"]
    valid: Bool[Array, ""]
    """False if a traced row is no distribution, or traced evidence no state."""
    max_states: int = static()
    dtype: np.dtype = static()

    def draw(self, key: Array, samples: int) -> Int[Array, "samples variables"]:
        """Observed variables keep their states. Unless `valid`, every entry is NO_STATE."""

        def draw_variable(states: Array, variable: Array) -> tuple[Array, None]:
            offsets = states[self.parents[variable]] * self.strides[variable][:, None]
            rows = self.starts[variable] + offsets.sum(axis=0, dtype=jnp.int32)
            uniforms = _uniform(jax.random.fold_in(key, variable), samples)
            drawn = self._invert(rows, self.cardinalities[variable], uniforms)
            state = jnp.where(self.held[variable] == _FREE, drawn, self.held[variable])
            row = state.astype(self.dtype)
            return jax.lax.dynamic_update_index_in_dim(states, row, variable, 0), None

        empty = jnp.zeros((len(self.order), samples), self.dtype)
        states, _ = jax.lax.scan(draw_variable, empty, self.order)
        return jnp.where(self.valid, states.T, NO_STATE)

    def _invert(self, rows: Array, size: Array, uniforms: Array) -> Array:
        """How many of each row's thresholds lie at or below its uniform, by bisection."""
        bits = (self.max_states - 1).bit_length()

        def halve(step: Array, count: Array) -> Array:
            trial = jnp.minimum(count + (1 << (bits - 1 - step)), size).astype(jnp.int32)
            return jnp.where(self.thresholds[rows + trial - 1] <= uniforms, trial, count)

        return jax.lax.fori_loop(0, bits, halve, jnp.zeros_like(rows))


@jax.jit
def ancestry_of(network: BayesianNetwork) -> Ancestry:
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
    held, is_observed = held_states(network), np.isin(np.arange(network.size), network.observed)
    sound = [is_distribution(each).all() for each in probabilities]
    sound.append(jnp.all((held >= 0) & (held < network.cardinalities)))
    return Ancestry(
        order=jnp.asarray(network.order.array),
        parents=jnp.asarray(parents),
        strides=jnp.asarray(strides),
        starts=jnp.asarray(starts),
        cardinalities=jnp.asarray(network.cardinalities),
        held=jnp.where(is_observed, held, _FREE),
        thresholds=jnp.concatenate([_thresholds(each).ravel() for each in probabilities]),
        valid=jnp.stack(sound).all(),
        max_states=network.max_states,
        dtype=network.dtype,
    )


def _thresholds(probabilities: Float[Array, "*rows states"]) -> Float[Array, "*rows states"]:
    """Cumulative sums in which a zero has no width, however they round, and which end in inf."""
    sums = jnp.where(probabilities > 0, jnp.cumsum(probabilities, axis=-1), 0)
    sums = jax.lax.cummax(jax.lax.stop_gradient(sums), axis=sums.ndim - 1)
    total = sums[..., -1:]
    return jnp.where(sums < total, sums / total, jnp.inf)


def _uniform(key: Array, samples: int) -> Float[Array, " samples"]:
    """With 32 bits near zero, where `jax.random.uniform` has 23 and would favour a rare state."""
    return (jax.random.bits(key, (samples,), jnp.uint32).astype(float) + 0.5) * 2.0**-32
