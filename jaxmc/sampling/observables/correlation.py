"""The two-point function by FFT, and the second-moment length (Cooper, Freedman, Preston)."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.models import Model
from jaxmc.models.graph import Graph
from jaxmc.sampling.batches import Batches, read_batches
from jaxmc.sampling.diagnostics import standard_error, with_rounding
from jaxmc.sampling.jackknife import jackknife
from jaxmc.sampling.measurement import Observed
from jaxmc.sampling.moments import Moments, slots_for
from jaxmc.sampling.observables.base import Watchful, pairwise, unit_vectors, values_of
from jaxmc.sampling.observables.waves import Waves
from jaxmc.sampling.observers import Snapshot
from jaxmc.support.pytree import static

_CLEARLY_NEGATIVE = -4.5


class Correlation(Observed):
    """Nothing is subtracted, so in an ordered phase `function` levels off at m^2."""

    function: Float[Array, "*batch_and_cells"]
    """The mean product of two spins, indexed by how many cells apart they are along each axis."""
    function_error: Float[Array, "*batch_and_cells"]
    length: Float[Array, "..."]
    """sqrt(S(0) / S(k) - 1) / (2 sin(k / 2)); NaN on an open lattice, or if S(k) is the larger."""
    length_error: Float[Array, "..."]
    structure_factor: Float[Array, "... 2"]
    """S(0) and S(k), at the smallest wave number k."""
    structure_factor_error: Float[Array, "... 2"]
    wave_number: float = static()

    def disorder_average(self) -> Self:
        """The length is that of the averaged structure factor."""
        ratio = jackknife(_excess, jnp.moveaxis(self.structure_factor, -1, 1))
        return dataclasses.replace(super().disorder_average(), **_length(*ratio, self.wave_number))


class CorrelationCarry(NamedTuple):
    longest: Moments
    """The structure factor at zero and at the longest waves."""
    power: Batches


class CorrelationObserver(Watchful):
    """Sums the power spectrum, which is transformed back only at the end."""

    waves: Waves = static()
    values: tuple[int, ...] = static()

    @classmethod
    def for_model(cls, model: Model) -> "CorrelationObserver":
        structure = pairwise("correlation", model).structure
        if isinstance(structure, Graph) or math.prod(structure.cells) == 1:
            raise ValueError(
                'the observer "correlation" needs a lattice of two or more cells, '
                f"got a {structure.describe()}"
            )
        return cls(Waves(structure), values_of(model))

    def init(self, snapshot: Snapshot) -> CorrelationCarry:
        longest, power = self._spectrum(snapshot)
        batches = Batches.empty(power.shape, slots_for(power.size))
        return CorrelationCarry(Moments.near(longest), batches)

    def update(self, carry: CorrelationCarry, snapshot: Snapshot) -> CorrelationCarry:
        (longest, power), sweep = self._spectrum(snapshot), snapshot.sweep
        return CorrelationCarry(carry.longest.add(longest, sweep), carry.power.add(power, sweep))

    def result(self, carry: CorrelationCarry, sweeps: Int[Array, ""]) -> Correlation:
        statistics = carry.longest.statistics(sweeps)
        power, lengths = read_batches(carry.power, sweeps)
        ratio = statistics.derived(lambda mean, _: {"excess": _excess(mean)})
        function = self.waves.products(power.overall.mean(axis=0))
        error = standard_error(self.waves.products(power.batches), lengths)
        wave_number = self.waves.smallest_wave_number()
        return Correlation(
            **statistics.mixing(),
            **_length(ratio["excess"], ratio["excess_error"], wave_number),
            function=function,
            # The transform's rounding is that of its largest entry, which is 1.
            function_error=with_rounding(error, jnp.full_like(function, 8)),
            structure_factor=statistics.estimate.mean,
            structure_factor_error=statistics.estimate.standard_error,
            wave_number=wave_number,
        )

    def _spectrum(self, snapshot: Snapshot) -> tuple[Array, Array]:
        return self.waves.spectrum(unit_vectors(snapshot.spins, self.values))


def _excess(structure_factor: Array) -> Array:
    return structure_factor[0] / structure_factor[1] - 1


def _length(excess: Array, error: Array, wave_number: float) -> dict[str, Any]:
    """The root is taken last, and of an interval, since its slope at zero is infinite."""
    root, upper, lower = (
        jnp.sqrt(jnp.maximum(jnp.maximum(excess, 0) + step, 0)) for step in (0, error, -error)
    )
    unit = jnp.where(excess < _CLEARLY_NEGATIVE * error, jnp.nan, 0.5 / math.sin(wave_number / 2))
    return {"length": unit * root, "length_error": unit * error / (upper + lower)}
