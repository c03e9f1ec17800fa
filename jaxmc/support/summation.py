"""Long sums in float32."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class Sum(NamedTuple):
    """Kahan's compensated sum."""

    total: Array
    compensation: Array

    @classmethod
    def zeros(cls, *shape: int) -> "Sum":
        zeros = jnp.asarray(np.zeros(shape))
        return cls(zeros, zeros)

    def add(self, value: Array) -> "Sum":
        corrected = value - self.compensation
        total = self.total + corrected
        return Sum(total, (total - self.total) - corrected)

    def on_host(self) -> np.ndarray:
        return np.asarray(self.total, np.float64) - np.asarray(self.compensation, np.float64)
