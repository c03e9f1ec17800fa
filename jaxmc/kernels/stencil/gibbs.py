"""The heat bath on a unit-cell lattice, one sublattice after another, with no gathers."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.conditionals import bernoulli, categorical
from jaxmc.kernels.random_bits import uniform
from jaxmc.kernels.stencil import lanes
from jaxmc.kernels.stencil.layout import Layout, Stack, Words
from jaxmc.kernels.stencil.measurement import energy_and_magnetization
from jaxmc.kernels.stencil.packing import pack, unpack
from jaxmc.kernels.stencil.parameters import Parameters, parameters_of
from jaxmc.kernels.stencil.supercell import Supercell
from jaxmc.models import Model, UnitCellLattice
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.pytree import static


class StencilGibbs(Kernel):
    """For Ising and Potts models on triangular, honeycomb and next-nearest lattices."""

    layout: Layout = static()
    states: int = static()
    unlike_bond: float = static()

    @staticmethod
    def fits(model: Model) -> bool:
        return (
            isinstance(model, Pairwise)
            and isinstance(model.structure, UnitCellLattice)
            and model.max_states <= lanes.ABSENT
            and Supercell.of(model.structure).is_efficient
        )

    @classmethod
    def for_model(cls, model: Any) -> Self:
        if not cls.fits(model):
            raise ValueError(
                "kernel StencilGibbs needs a triangular, honeycomb or next-nearest lattice with at "
                f"most 3 axes and {lanes.ABSENT} states, whose periodic sides have small divisors, "
                f"got the {model.describe()}"
            )
        return cls(Layout(Supercell.of(model.structure)), model.max_states, model.unlike_bond)

    @property
    def chain_multiple(self) -> int:
        return self.layout.chains_per_word

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> Parameters:
        return parameters_of(self.layout, model, beta)

    def sweep(self, keys: Key[Array, " chains"], parameters: Any, state: Stack) -> Stack:
        layout = self.layout

        # A draw that XLA fuses with a write to the array it reads is scalar. So each turn writes
        # what the turn before drew, and the first puts back what is already there.
        def turn(sublattice: Array, carry: tuple[Stack, Words]) -> tuple[Stack, Words]:
            stack = layout.write(carry[0], jnp.maximum(sublattice - 1, 0), carry[1])
            return stack, self._draw(keys, parameters, stack, sublattice)

        start = state, layout.interior(state[0])
        state, drawn = jax.lax.fori_loop(0, len(state), turn, start)
        return layout.write(state, len(state) - 1, drawn)

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Stack:
        return pack(self.layout, model.states_of(spins))

    def decode(self, model: Model, state: Stack) -> Int[Array, " chains *shape"]:
        return model.values_of(unpack(self.layout, state, model.dtype)).reshape(-1, *model.shape)

    def measure(self, model: Any, parameters: Any, state: Stack) -> tuple[Array, Array]:
        return energy_and_magnetization(self.layout, model, parameters, state)

    def _draw(self, keys: Array, parameters: Parameters, stack: Stack, sublattice: Array) -> Words:
        layout, bundles = self.layout, parameters.bundles
        ends = [[layout.neighbour(stack, link, sublattice) for link in b.links] for b in bundles]
        noise = layout.random_words(keys, sublattice)

        @_once_for_each_state
        def tallies(state: Any) -> list[Words]:
            wanted = lanes.in_every_lane(state)
            return [lanes.total(lanes.matches(end, wanted) for end in each) for each in ends]

        def draw(lane: int) -> Array:
            slab, chain = divmod(lane, self.chain_multiple)
            fields, chance = parameters.fields_at(sublattice, slab), uniform(noise[lane])

            def weighed(field: Array, counts: list[Array]) -> Array:
                pairs = zip(bundles, counts, strict=True)
                pull = sum(b.coupling_at(sublattice, slab) * n.astype(float) for b, n in pairs)
                return parameters.beta[chain] * (field + (1 - self.unlike_bond) * pull)

            @_once_for_each_state
            def logit(state: Any) -> Array:
                return weighed(fields[state], [lanes.lane_of(n, lane) for n in tallies(state)])

            if self.states == 2:
                leads = [lanes.ones_less_zeros(each, lane) for each in ends]
                drawn = bernoulli(weighed(fields[1] - fields[0], leads), chance).astype(jnp.int32)
            else:
                drawn = categorical(logit, self.states, chance)
            if parameters.observed is None:
                return drawn
            observed = parameters.observed[sublattice, 0, slab]
            return jnp.where(observed >= 0, observed, drawn)

        return layout.join(sublattice, [draw(lane) for lane in range(lanes.LANES)])


def _once_for_each_state(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Spares tracing the same terms again. Many states come as a loop's counter instead."""
    cached = functools.cache(function)
    return lambda state: cached(state) if isinstance(state, int) else function(state)
