"""Fourier transforms on a lattice."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.models.lattice import Lattice
from jaxmc.models.unit_cell import UnitCellLattice


@dataclasses.dataclass(frozen=True)
class Waves:
    """Open axes are padded with zeros, so that no pair is counted across an edge."""

    lattice: Lattice | UnitCellLattice

    def spectrum(
        self, vectors: Float[Array, " components *shape"]
    ) -> tuple[Float[Array, " 2"], Array]:
        """The structure factor at zero and at the longest waves, and the sublattices' power."""
        lattice, dimensions = self.lattice, len(self.lattice.cells)
        by_sublattice = jnp.moveaxis(vectors.reshape(len(vectors), *lattice.cells, -1), -1, 1)
        amplitudes = self._transform(by_sublattice)

        def factor(steps: np.ndarray) -> Array:
            phases = np.exp(-1j * self._sites() @ (steps @ self._wave_vectors()))
            wave = amplitudes[(..., *steps)] * jnp.asarray(phases, amplitudes.dtype)[None]
            return _power(wave.sum(axis=1)).sum() / lattice.size

        longest = jnp.stack([factor(steps) for steps in self._longest_waves()]).mean()
        uniform = factor(np.zeros(dimensions, int))
        return jnp.stack([uniform, longest]), _power(amplitudes).sum(axis=(0, 1)) / lattice.size

    def products(self, power: Array) -> Float[Array, "*batch_and_cells"]:
        """The mean product at each offset, from `spectrum`'s power (Wiener and Khinchin)."""
        cells, sums = self.lattice.cells, power
        for axis in range(-len(cells), -1):
            sums = jnp.fft.ifft(sums, axis=axis)
        sums = jnp.fft.irfft(sums, self._padded()[-1])[(..., *map(slice, cells))]
        shares = [
            jnp.ones(side) if wraps else (side - jnp.arange(side)) / side
            for side, wraps in zip(cells, self.lattice.periodic, strict=True)
        ]
        with_partner = functools.reduce(lambda a, b: jnp.tensordot(a, b, 0), shares)
        return sums / jnp.broadcast_to(with_partner, sums.shape)

    def smallest_wave_number(self) -> float:
        """NaN with an open side, where plane waves are not the lattice's modes."""
        if self._padded() != self.lattice.cells:
            return math.nan
        return float(np.linalg.norm(self._longest_waves()[0] @ self._wave_vectors()))

    def _transform(self, fields: Array) -> Array:
        # XLA transforms at most three axes at once.
        padded = self._padded()
        amplitudes = jnp.fft.rfftn(fields, padded[-3:], range(-min(len(padded), 3), 0))
        for axis in range(-len(padded), -3):
            amplitudes = jnp.fft.fft(amplitudes, padded[axis], axis)
        return amplitudes

    def _padded(self) -> tuple[int, ...]:
        sides = zip(self.lattice.cells, self.lattice.periodic, strict=True)
        return tuple(side if wraps or side == 1 else 2 * side for side, wraps in sides)

    def _sites(self) -> np.ndarray:
        if isinstance(self.lattice, UnitCellLattice):
            return self.lattice.unit_cell.sites
        return np.zeros((1, len(self.lattice.cells)))

    def _wave_vectors(self) -> np.ndarray:
        """Row `axis` makes one turn along that axis, and none along the others."""
        box = self.lattice.primitive_vectors() * np.array(self._padded())[:, None]
        return 2 * np.pi * np.linalg.inv(box).T

    def _longest_waves(self) -> np.ndarray:
        numbers = np.linalg.norm(self._wave_vectors(), axis=1)
        numbers[np.array(self.lattice.cells) == 1] = np.inf
        return np.eye(len(numbers), dtype=int)[np.isclose(numbers, numbers.min(), 1e-9, 0)]


def _power(amplitudes: Array) -> Array:
    return amplitudes.real**2 + amplitudes.imag**2
