"""Non-reversible parallel tempering (Syed, Bouchard-Cote, Deligiannidis and Doucet)."""

from jaxmc.sampling.tempering.options import Tempering
from jaxmc.sampling.tempering.replicas import Ladder

__all__ = ["Ladder", "Tempering"]
