"""Chains and parallel tempering, with their observers and diagnostics."""

from jaxmc.sampling.crossing import Crossing, binder_crossing
from jaxmc.sampling.diagnostics import Estimate
from jaxmc.sampling.ladder import Ladder
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.run import DisorderAverage, Run
from jaxmc.sampling.sample import sample
from jaxmc.sampling.state import State
from jaxmc.sampling.summary import Summary
from jaxmc.sampling.tempering import Tempering

__all__ = [
    "Crossing",
    "DisorderAverage",
    "Estimate",
    "Ladder",
    "Observer",
    "Run",
    "Snapshot",
    "State",
    "Summary",
    "Tempering",
    "binder_crossing",
    "sample",
]
