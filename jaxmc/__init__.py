"""Fast sampling of discrete models, with answers that say how far they can be trusted."""

from jaxmc.models import Model, factor_graph, ising, ising_graph, potts
