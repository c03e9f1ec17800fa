"""The Bayesian Interchange Format."""

from jaxmc.formats.bif.reader import read_bif
from jaxmc.formats.bif.writer import bif_text

__all__ = ["bif_text", "read_bif"]
