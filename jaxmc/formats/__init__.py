"""Files to models and back."""

from jaxmc.formats.dispatch import load, save
from jaxmc.formats.evid import read_evidence
from jaxmc.formats.mln import markov_logic

__all__ = ["load", "markov_logic", "read_evidence", "save"]
