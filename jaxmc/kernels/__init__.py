"""One sweep over a batch of chains, and its random bits.

A name such as `kernel="gibbs"` picks the implementation. These two are public because traced
couplings cannot show that they fit.
"""

from jaxmc.kernels.metropolis import PackedMetropolis
from jaxmc.kernels.packed_gibbs import PackedGibbs

__all__ = ["PackedGibbs", "PackedMetropolis"]
