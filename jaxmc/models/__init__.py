"""What to sample: energies, their structure, and evidence."""

from jaxmc.models.base import Model
from jaxmc.models.bayesian_network import BayesianNetwork, bayesian_network
from jaxmc.models.factor_graph import FactorGraph, factor_graph, voting
from jaxmc.models.factors import FactorBlock, Factors
from jaxmc.models.graph import Graph
from jaxmc.models.interop import ising_from
from jaxmc.models.ising import Ising, ising, ising_graph, spin_glass
from jaxmc.models.lattice import Lattice
from jaxmc.models.logic.network import MarkovLogic
from jaxmc.models.potts import Potts, potts, potts_graph
from jaxmc.models.unit_cell import UnitCellLattice

__all__ = [
    "BayesianNetwork",
    "FactorBlock",
    "FactorGraph",
    "Factors",
    "Graph",
    "Ising",
    "Lattice",
    "MarkovLogic",
    "Model",
    "Potts",
    "UnitCellLattice",
    "bayesian_network",
    "factor_graph",
    "ising",
    "ising_from",
    "ising_graph",
    "potts",
    "potts_graph",
    "spin_glass",
    "voting",
]
