"""Annealing with any kernel, summing nothing out."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.kernels.paths.base import Path, Step


class PlainPath(Path):
    def stepper(self, chains: int) -> Step:
        def step(keys: Array, row: Array, state: Any) -> tuple[Any, Array]:
            beta, rise = row
            parameters = self.kernel.prepare(self.model, jnp.full(chains, beta + rise))
            energy, _ = self.kernel.measure(self.model, parameters, state)
            return self.kernel.sweep(keys, parameters, state), -rise * energy

        return step
