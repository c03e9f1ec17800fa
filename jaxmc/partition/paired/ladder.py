"""The chains of the paired product: all temperatures of a schedule in one flat batch.

Index arrays say which chain does what, so one program serves TPA, both estimators, and schedules
of any length.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key, UInt32

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.random_bits import Clock
from jaxmc.models import Model
from jaxmc.partition.energy_range import EnergyRange
from jaxmc.partition.means.traces import PairedChains
from jaxmc.partition.paired.spread import host_parameters
from jaxmc.sampling.starts import hot_start


class LadderState(NamedTuple):
    chains: Any
    clock: Clock
    keys: Key[Array, " chains"]
    energy: Float[Array, " chains"]


class Ladder(PairedChains):
    """Chains 2p and 2p + 1 are a pair. Slots hold the products of f, then the products of g.

    With the energy scaled to u in [0, 1], a pair's f is exp(-slopes[0] u) and its g is
    exp(-slopes[1] (1 - u)). Pairs of the same `group` are multiplied together.
    """

    model: Model
    kernel: Kernel
    energy_ends: Float[Any, " 2"]
    beta: Float[Any, " chains"]
    slopes: Float[Any, "2 pairs"]
    group: Int[Any, " pairs"]
    parameters: Any = None
    """The kernel's, if the host can compute them."""

    @classmethod
    def idle(
        cls, model: Model, kernel: Kernel, beta: float, energies: EnergyRange, chains: int
    ) -> "Ladder":
        ends = np.array([energies.lowest, energies.highest]) / beta
        pairs = np.arange(chains // 2, dtype=np.int32)
        ladder = cls(model, kernel, ends, np.zeros(chains), np.zeros((2, len(pairs))), pairs)
        return ladder.at(np.zeros(chains))

    def at(self, betas: np.ndarray) -> "Ladder":
        """The first chains at these betas, and the rest at 0."""
        beta = np.pad(betas, (0, len(self.beta) - len(betas)))
        parameters = host_parameters(self.kernel, self.model, beta)
        return dataclasses.replace(self, beta=beta, parameters=parameters)

    def along(
        self, betas: np.ndarray, spans: np.ndarray, multiplied: bool
    ) -> tuple["Ladder", np.ndarray]:
        """The ladder for a schedule, and a row of slots for each f and then for each g.

        `spans` is the range of ln f, and of ln g, at each step. A chain serves both the f of the
        step above it and the g of the step below: only factors of one product must be independent.
        """
        pairs, rungs = len(self.group), len(betas)
        copy, rung = np.divmod(np.arange(pairs, dtype=np.int32), rungs)
        slopes = np.stack([np.pad(spans, (0, 1))[rung], np.pad(spans, (1, 0))[rung]])
        group = copy if multiplied else np.arange(pairs, dtype=np.int32)
        slots = group[: pairs - pairs % rungs].reshape(-1, rungs).T
        f_slots, g_slots = (slots[:1], slots[:1]) if multiplied else (slots[:-1], slots[1:])
        ladder = dataclasses.replace(self, slopes=slopes, group=group).at(betas[rung].repeat(2))
        return ladder, np.concatenate([f_slots, pairs + g_slots])

    @jax.jit
    def begin(self, seed: UInt32[Array, " 2"]) -> LadderState:
        clock = Clock.at_start(seed)
        spins = self.model.clamp(hot_start(self.model, clock.keys(self._numbers)))
        chains, clock = self.kernel.encode(self.model, spins), clock.tick()
        return LadderState(chains, clock, clock.keys(self._numbers), jnp.zeros(len(self.beta)))

    def stepper(self) -> Callable[[LadderState], tuple[LadderState, Array]]:
        parameters = self.parameters or self.kernel.prepare(self.model, self.beta)
        lowest, highest = self.energy_ends

        def step(state: LadderState) -> tuple[LadderState, Array]:
            chains, clock = (
                self.kernel.sweep(state.keys, parameters, state.chains),
                state.clock.tick(),
            )
            energy, _ = self.kernel.measure(self.model, parameters, chains)
            scaled = jnp.clip((energy - lowest) / (highest - lowest), 0, 1).reshape(-1, 2)
            logs = -self.slopes[..., None] * jnp.stack([scaled, 1 - scaled])
            products = jax.vmap(lambda log: jax.ops.segment_sum(log, self.group, len(log)))(logs)
            state = LadderState(chains, clock, clock.keys(self._numbers), energy)
            return state, jnp.exp(products).reshape(-1, 2)

        return step

    @property
    def _numbers(self) -> Array:
        return jnp.arange(len(self.beta), dtype=jnp.uint32)
