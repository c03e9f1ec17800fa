"""Ladders of replicas: a sweep of each, then swaps across even and odd gaps in turn."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jaxmc.kernels.random_bits import UNIFORM_BITS, chain_keys, key_words, threefry, uniform
from jaxmc.models import Model
from jaxmc.sampling.ensemble import Ensemble
from jaxmc.sampling.tempering.replicas import Replicas, Tally
from jaxmc.support.pytree import static

_SWEEP_STREAM, _SWAP_STREAM = 0, 1


class _Inputs(NamedTuple):
    keys: Key[Array, " replicas"]
    parameters: Any
    noise: Float[Array, "ladders gaps"]
    tried: Bool[Array, " gaps"]


class Ladders(Ensemble):
    """The engine sees one chain for each ladder and target: whichever replica is on that rung."""

    hottest: Float[Any, ""]
    rungs: int = static()
    targets: int = static()

    @property
    def rows(self) -> int:
        return self.targets

    @property
    def column_multiple(self) -> int:
        return self.kernel.chain_multiple // math.gcd(self.kernel.chain_multiple, self.rungs)

    @property
    def copies(self) -> int:
        return self.rungs

    def begin(self, model: Model, spins: Any, replicas: Replicas) -> Replicas:
        flat = model.clamp(replicas.spins.reshape(-1, *model.shape))
        return replicas._replace(spins=self.kernel.encode(model, flat))

    def replicas(self, model: Model, state: Replicas) -> Replicas:
        spins = self.kernel.decode(model, state.spins)
        return state._replace(spins=spins.reshape(-1, self.rungs, *model.shape))

    def recount(self, state: Replicas) -> Replicas:
        return state._replace(tally=Tally.empty(*state.betas.shape))

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> Model:
        return model

    def inputs(
        self, fixed: Model, state: Replicas, seed: Array, sweep: Array, numbers: Array
    ) -> Any:
        first, second = key_words(chain_keys(seed, sweep, numbers[: len(state.betas)]))[..., None]
        places = jnp.arange(self.rungs, dtype=jnp.uint32)[None]
        words = threefry((first, second), (places, _SWEEP_STREAM), rounds=20)
        keys = jax.random.wrap_key_data(jnp.stack(words, -1).reshape(-1, 2), impl="threefry2x32")
        noise = uniform(threefry((first, second), (places[:, :-1], _SWAP_STREAM), rounds=20)[0])
        ladders = jnp.arange(len(state.betas))[:, None]
        beta = jnp.zeros_like(state.betas).at[ladders, state.occupant].set(state.betas)
        tried = (places[0, :-1] + sweep) % 2 == 0
        return _Inputs(keys, self.kernel.prepare(fixed, beta.reshape(-1)), noise, tried)

    def sweep(self, fixed: Model, state: Replicas, inputs: _Inputs) -> Replicas:
        spins = self.kernel.sweep(inputs.keys, inputs.parameters, state.spins)
        energy, magnetization = jax.tree.map(
            lambda values: _pick(values.reshape(-1, self.rungs).astype(float), state.occupant),
            self.kernel.measure(fixed, inputs.parameters, spins),
        )
        chance = swap_chance(state.betas, energy)
        # Half a step up rounds the chance to the nearest multiple of the noise's step.
        swapped = inputs.tried[None] & (inputs.noise < chance - 2.0 ** -(UNIFORM_BITS + 1))
        moved = jnp.nan_to_num(jnp.abs(energy - state.energy), nan=0.0, posinf=0.0)
        occupant, heading, energy, magnetization = jax.tree.map(
            lambda values: _exchange(values, swapped),
            (state.occupant, state.heading, energy, magnetization),
        )
        returned = heading[:, 0] == -1
        heading = heading.at[:, 0].set(1).at[:, -1].set(-jnp.abs(heading[:, -1]))
        counts = Tally(1, inputs.tried[None], swapped, returned, 1 - chance, moved)  # type: ignore[arg-type]
        tally = jax.tree.map(jnp.add, state.tally, counts)
        return Replicas(
            spins, occupant, heading, energy, magnetization, state.betas, state.targets, tally
        )

    def measure(self, model: Model, fixed: Any, state: Replicas) -> tuple[Array, Array | None]:
        return jax.tree.map(
            lambda values: _at_targets(values, state), (state.energy, state.magnetization)
        )

    def spins(self, model: Model, state: Replicas) -> Int[Array, " chains *shape"]:
        first_replicas = self.rungs * jnp.arange(len(state.betas), dtype=jnp.int32)[:, None]
        wanted = _at_targets(first_replicas + state.occupant, state)
        return self.kernel.decode(model, state.spins).at[wanted].get(mode="promise_in_bounds")

    def draw(self, model: Model, state: Replicas) -> Array:
        return self.spins(model, state)

    def spins_of_draw(self, model: Model, draw: Array) -> Array:
        return draw

    def draw_of_spins(self, model: Model, spins: Array) -> Array:
        return spins


def swap_chance(betas: Array, energy: Array) -> Float[Array, "ladders gaps"]:
    """Metropolis's rule. Two replicas that both still seek an allowed configuration always swap."""
    gain = jnp.diff(betas, axis=1) * jnp.diff(energy, axis=1)
    return jnp.exp(jnp.fmin(gain, 0))


def _exchange(values: Array, swapped: Bool[Array, "ladders gaps"]) -> Array:
    rises, falls = (jnp.pad(swapped, [(0, 0), ends]) for ends in ((0, 1), (1, 0)))
    above, below = jnp.roll(values, -1, axis=1), jnp.roll(values, 1, axis=1)
    return jnp.where(rises, above, jnp.where(falls, below, values))


def _pick(values: Array, places: Array) -> Array:
    return jnp.take_along_axis(values, places, axis=1, mode="promise_in_bounds")


def _at_targets(by_rung: Array, state: Replicas) -> Array:
    return _pick(by_rung, state.targets).T.reshape(-1)
