"""The fastest Gibbs kernel that a model's structure allows."""

import operator

import jax
import numpy as np

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.clauses.gibbs import ClauseGibbs
from jaxmc.kernels.clauses.mc_sat import MCSat
from jaxmc.kernels.cluster import SwendsenWang
from jaxmc.kernels.dense import DenseGibbs
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.kernels.ising_graph import IsingGraphGibbs
from jaxmc.kernels.lattice import LatticeGibbs
from jaxmc.kernels.metropolis import (
    FactorGraphMetropolis,
    IsingGraphMetropolis,
    LatticeMetropolis,
    PackedMetropolis,
)
from jaxmc.kernels.packed import PackedGibbs
from jaxmc.kernels.stencil.gibbs import StencilGibbs
from jaxmc.models import Model
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.support.pytree import is_traced

_BUILT_IN = (
    PackedGibbs,
    LatticeGibbs,
    StencilGibbs,
    IsingGraphGibbs,
    DenseGibbs,
    FactorGraphGibbs,
    ClauseGibbs,
    PackedMetropolis,
    LatticeMetropolis,
    IsingGraphMetropolis,
    FactorGraphMetropolis,
    SwendsenWang,
    MCSat,
)


def gibbs_kernel(model: Model) -> Kernel:
    """The kernel that `sample` uses by default."""
    return DenseGibbs.for_model(model) if DenseGibbs.suits(model) else sparse_gibbs_kernel(model)


def sparse_gibbs_kernel(model: Model) -> Kernel:
    """Among those that the bounds on log Z are written for."""
    if PackedGibbs.fits(model):
        return PackedGibbs.for_model(model)
    if LatticeGibbs.fits(model):
        return LatticeGibbs.for_model(model)
    if StencilGibbs.fits(model):
        return StencilGibbs.for_model(model)
    if IsingGraphGibbs.fits(model):
        return IsingGraphGibbs.for_model(model)
    if isinstance(model, MarkovLogic):
        return ClauseGibbs.for_model(model)
    return FactorGraphGibbs.for_model(model)


def check_kernel(kernel: Kernel, model: Model) -> Kernel:
    """Refuse a kernel that was built for another structure, which would sample that one."""
    if type(kernel) not in _BUILT_IN:
        return kernel
    own = kernel.for_model(model)
    fits = operator.eq(jax.tree.structure(kernel), jax.tree.structure(own))
    tables = jax.tree.leaves(kernel), jax.tree.leaves(own)
    if not (fits and (is_traced(kernel) or all(map(np.array_equal, *tables)))):
        raise ValueError(
            f"kernel must be built for this model ({model.describe()}); pass the class "
            f"{type(kernel).__name__} instead of an instance"
        )
    return kernel
