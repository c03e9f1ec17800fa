"""The scan driver, its observers and its diagnostics."""

from jaxmc.sampling.diagnostics import Estimate
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.run import Run
from jaxmc.sampling.sample import sample
from jaxmc.sampling.starts import State
from jaxmc.sampling.tempering import Ladder, Tempering

__all__ = ["Estimate", "Ladder", "Observer", "Run", "Snapshot", "State", "Tempering", "sample"]
