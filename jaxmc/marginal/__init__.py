"""Marginals: exact where that is cheap, and otherwise sampled and averaged over orbits."""

from jaxmc.marginal.marginals import marginals
from jaxmc.marginal.result import Marginals

__all__ = ["Marginals", "marginals"]
