"""Files to models and back."""

from jaxmc.formats.dispatch import load, save
from jaxmc.formats.mln.reader import load_training, markov_logic

__all__ = ["load", "load_training", "markov_logic", "save"]
