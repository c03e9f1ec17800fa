"""Marginals: exact where that is cheap, and otherwise sampled and averaged over orbits."""

from jaxmc.marginal.draws import marginals_from_draws
from jaxmc.marginal.labels import Distribution
from jaxmc.marginal.marginals import marginals
from jaxmc.marginal.quotient import QuotientChain, quotient_chain
from jaxmc.marginal.result import Marginals

__all__ = [
    "Distribution",
    "Marginals",
    "QuotientChain",
    "marginals",
    "marginals_from_draws",
    "quotient_chain",
]
