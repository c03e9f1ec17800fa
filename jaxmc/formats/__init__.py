"""Files to models and back."""

from jaxmc.formats.dispatch import load, save
from jaxmc.formats.evid import read_evidence

__all__ = ["load", "read_evidence", "save"]
