"""The scan driver, its observers and its diagnostics."""

from jaxmc.sampling.diagnostics import Estimate
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.run import Run
from jaxmc.sampling.sample import sample
from jaxmc.sampling.starts import State

__all__ = ["Estimate", "Observer", "Run", "Snapshot", "State", "sample"]
