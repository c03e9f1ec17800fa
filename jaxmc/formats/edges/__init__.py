"""Edge lists: lines of `i j w`, as in Gset, Biq Mac, spin-glass instances and dimod's COO."""

from jaxmc.formats.edges.reader import Conventions, EdgeList, read_edges
from jaxmc.formats.edges.writer import edges_text

__all__ = ["Conventions", "EdgeList", "edges_text", "read_edges"]
