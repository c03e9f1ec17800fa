"""The annealing counterparts of each Gibbs kernel."""

from jaxmc.kernels.choice import sparse_gibbs_kernel
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.kernels.ising_graph import IsingGraphGibbs
from jaxmc.kernels.lattice import LatticeGibbs
from jaxmc.kernels.packed import PackedGibbs
from jaxmc.kernels.paths.base import BoundingChains, Path
from jaxmc.kernels.paths.factor_graph import FactorGraphPath
from jaxmc.kernels.paths.ising_graph import IsingGraphBounds, IsingGraphPath
from jaxmc.kernels.paths.lattice import LatticePath
from jaxmc.kernels.paths.packed import PackedBounds, PackedPath
from jaxmc.kernels.paths.plain import PlainPath
from jaxmc.models import Ising, Model


def path_for(model: Model) -> Path:
    kernel = sparse_gibbs_kernel(model)
    if isinstance(kernel, PackedGibbs) and isinstance(model, Ising):
        if PackedGibbs.fits_with_one_coupling(model):
            return PackedPath(kernel, model)
        kernel = LatticeGibbs.for_model(model)
    if isinstance(kernel, LatticeGibbs) and not kernel.board.seams:
        return LatticePath(kernel, model)
    # The graph kernels never visit a held variable, so its share of a factor would not move.
    if model.evidence is None and model.cardinalities.min() > 1:
        if isinstance(kernel, IsingGraphGibbs):
            return IsingGraphPath(kernel, model)
        scopes = [block.scopes for block in model.factor_blocks()]
        if isinstance(kernel, FactorGraphGibbs) and all(block.shape[1] for block in scopes):
            return FactorGraphPath(kernel, model)
    return PlainPath(kernel, model)


def bounding_chains(model: Model) -> BoundingChains | None:
    """For an Ising model without evidence."""
    if not isinstance(model, Ising) or model.evidence is not None:
        return None
    # Two chains enclose all others only where no loop of bonds is frustrated.
    if PackedGibbs.fits_with_one_coupling(model):
        return PackedBounds(PackedGibbs.for_model(model), model)
    return IsingGraphBounds(IsingGraphGibbs.for_model(model), model)
