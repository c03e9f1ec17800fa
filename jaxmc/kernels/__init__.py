"""One sweep over a batch of chains, and its random bits."""

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.choice import gibbs_kernel
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.kernels.ising_graph import IsingGraphGibbs
from jaxmc.kernels.lattice import LatticeGibbs
from jaxmc.kernels.packed import PackedGibbs

__all__ = [
    "FactorGraphGibbs",
    "IsingGraphGibbs",
    "Kernel",
    "LatticeGibbs",
    "PackedGibbs",
    "gibbs_kernel",
]
