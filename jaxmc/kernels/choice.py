"""The fastest Gibbs kernel that a model's structure allows."""

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.kernels.ising_graph import IsingGraphGibbs
from jaxmc.kernels.lattice import LatticeGibbs
from jaxmc.kernels.packed import PackedGibbs
from jaxmc.models import Model


def gibbs_kernel(model: Model) -> Kernel:
    """The kernel that `sample` uses by default."""
    if PackedGibbs.fits(model):
        return PackedGibbs.for_model(model)
    if LatticeGibbs.fits(model):
        return LatticeGibbs.for_model(model)
    if IsingGraphGibbs.fits(model):
        return IsingGraphGibbs.for_model(model)
    return FactorGraphGibbs.for_model(model)
