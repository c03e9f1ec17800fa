"""Independent and weighted samples: rejection, importance, resampling and particle filters."""

from jaxmc.montecarlo.expectation import Expectation
from jaxmc.montecarlo.importance import importance_sample
from jaxmc.montecarlo.problems import Problem
from jaxmc.montecarlo.proposal import Proposal
from jaxmc.montecarlo.resampling import resample
from jaxmc.montecarlo.weights import WeightedSamples

__all__ = ["Expectation", "Problem", "Proposal", "WeightedSamples", "importance_sample", "resample"]
