"""One sweep over a batch of chains, and its random bits."""

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.choice import gibbs_kernel
from jaxmc.kernels.clauses.gibbs import ClauseGibbs
from jaxmc.kernels.clauses.mc_sat import MCSat
from jaxmc.kernels.dense import DenseGibbs
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.kernels.ising_graph import IsingGraphGibbs
from jaxmc.kernels.lattice import LatticeGibbs
from jaxmc.kernels.metropolis import PackedMetropolis
from jaxmc.kernels.packed import PackedGibbs

__all__ = [
    "ClauseGibbs",
    "DenseGibbs",
    "FactorGraphGibbs",
    "IsingGraphGibbs",
    "Kernel",
    "LatticeGibbs",
    "MCSat",
    "PackedGibbs",
    "PackedMetropolis",
    "gibbs_kernel",
]
