"""Sweeps that move along a schedule of betas, and chains that bound all others."""

from jaxmc.kernels.paths.base import BoundingChains, Mover, Path
from jaxmc.kernels.paths.choice import bounding_chains, path_for

__all__ = ["BoundingChains", "Mover", "Path", "bounding_chains", "path_for"]
