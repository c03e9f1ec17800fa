"""Symmetries of a model, as orbit index arrays, and means over those orbits."""

from jaxmc.symmetry.finding import Symmetry, find_orbits
from jaxmc.symmetry.means import orbit_mean, per_orbit_mean
from jaxmc.symmetry.orbits import Orbits

__all__ = ["Orbits", "Symmetry", "find_orbits", "orbit_mean", "per_orbit_mean"]
