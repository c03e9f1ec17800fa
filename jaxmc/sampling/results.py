"""The observables that a run and a disorder average both have, and their ways out."""

import os
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.sampling import export
from jaxmc.sampling.measurement import Measurement
from jaxmc.sampling.summary import Summary, summarise
from jaxmc.support.pytree import is_traced


class Results(Measurement):
    """Observables per variable, each with its standard error. A vector of betas adds a first axis.

    A model with no magnetisation has NaN for the three quantities that need one. The diagnostics
    are the worse of the energy's and |m|'s; `problems` holds the built-in observers' too.
    """

    beta: Float[Array, "..."]
    energy: Float[Array, "..."]
    energy_error: Float[Array, "..."]
    abs_magnetization: Float[Array, "..."]
    """For a Potts model, (q f - 1) / (q - 1) with f the share of the commonest state."""
    abs_magnetization_error: Float[Array, "..."]
    heat_capacity: Float[Array, "..."]
    """beta^2 N Var(e)."""
    heat_capacity_error: Float[Array, "..."]
    susceptibility: Float[Array, "..."]
    """beta N Var(|m|)."""
    susceptibility_error: Float[Array, "..."]
    binder: Float[Array, "..."]
    """1 - <m^4> / (3 <m^2>^2)."""
    binder_error: Float[Array, "..."]
    lowest_energy: Float[Array, "..."]
    """The lowest total energy of any chain, from the end of warm-up on."""
    sweeps: Int[Array, "..."]
    """How many sweeps were measured."""
    observed: dict[str, Any]
    """The result of each of `observers`."""

    def summary(self) -> Summary:
        """A row for each beta, and for each realisation or entry of a `vmap`."""
        self._require_concrete("summary")
        return summarise(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `summary().rows` under a header."""
        self._require_concrete("to_csv")
        export.write_csv(path, self.summary().rows)

    def to_npz(self, path: str | os.PathLike[str]) -> None:
        """Write every array, for `numpy.load`."""
        self._require_concrete("to_npz")
        export.write_npz(path, self)

    def _require_concrete(self, method: str) -> None:
        if is_traced(self.energy, self.beta, self.observed):
            raise TypeError(
                f"{method}() needs concrete values: return the run from jit or vmap first"
            )

    def __repr__(self) -> str:
        is_plain = isinstance(self.energy, Array | np.ndarray) and not is_traced(self.energy)
        return repr(self.summary()) if is_plain else f"{type(self).__name__}(...)"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
