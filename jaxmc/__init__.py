"""Fast sampling of discrete models, with answers that say how far they can be trusted."""

from jaxmc import exact, kernels, symmetry
from jaxmc.formats import load, markov_logic, save
from jaxmc.kernels import Kernel
from jaxmc.marginal import Marginals, QuotientChain, marginals, marginals_from_draws, quotient_chain
from jaxmc.models import Model, factor_graph, ising, ising_graph, potts, voting
from jaxmc.partition import (
    LogPartition,
    RelativeMean,
    log_partition,
    relative_mean,
    relative_trace_variance,
)
from jaxmc.sampling import Estimate, Observer, Run, Snapshot, State, Tempering, sample
from jaxmc.support.errors import CheckpointError, FormatError, IntractableError, JaxmcWarning
from jaxmc.support.pytree import static

__all__ = [
    "CheckpointError",
    "Estimate",
    "FormatError",
    "IntractableError",
    "JaxmcWarning",
    "Kernel",
    "LogPartition",
    "Marginals",
    "Model",
    "Observer",
    "QuotientChain",
    "RelativeMean",
    "Run",
    "Snapshot",
    "State",
    "Tempering",
    "exact",
    "factor_graph",
    "ising",
    "ising_graph",
    "kernels",
    "load",
    "log_partition",
    "marginals",
    "marginals_from_draws",
    "markov_logic",
    "potts",
    "quotient_chain",
    "relative_mean",
    "relative_trace_variance",
    "sample",
    "save",
    "static",
    "symmetry",
    "voting",
]
