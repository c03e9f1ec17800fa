"""Cutset sampling: a Markov chain on some variables, and exact inference on the rest."""

from jaxmc.montecarlo.cutset.block import Block, flat_entries
from jaxmc.montecarlo.cutset.choice import find_cutset
from jaxmc.montecarlo.cutset.kernel import CutsetGibbs

__all__ = ["Block", "CutsetGibbs", "find_cutset", "flat_entries"]
