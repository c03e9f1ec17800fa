"""Symmetries of a model, as orbit index arrays, and means over those orbits."""

from jaxmc.symmetry.find import describe_symmetry, find_generators, find_orbits
from jaxmc.symmetry.orbits import Orbits, orbit_mean
from jaxmc.symmetry.tuples import TupleOrbit, tuple_orbits

__all__ = [
    "Orbits",
    "TupleOrbit",
    "describe_symmetry",
    "find_generators",
    "find_orbits",
    "orbit_mean",
    "tuple_orbits",
]
