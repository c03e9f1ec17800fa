"""Independent and weighted samples: rejection, importance, resampling and particle filters."""

from jaxmc.montecarlo.ancestral import ancestral_proposal, ancestral_sample, likelihood_weighting
from jaxmc.montecarlo.cutset import find_cutset
from jaxmc.montecarlo.importance import WeightedSamples, importance_sample
from jaxmc.montecarlo.particle_filter import Filtered, StateSpaceModel, particle_filter
from jaxmc.montecarlo.problems import Problem
from jaxmc.montecarlo.proposal import Proposal
from jaxmc.montecarlo.rejection import AcceptedSamples, rejection_sample
from jaxmc.montecarlo.resampling import resample
from jaxmc.montecarlo.weights import Expectation

__all__ = [
    "AcceptedSamples",
    "Expectation",
    "Filtered",
    "Problem",
    "Proposal",
    "StateSpaceModel",
    "WeightedSamples",
    "ancestral_proposal",
    "ancestral_sample",
    "find_cutset",
    "importance_sample",
    "likelihood_weighting",
    "particle_filter",
    "rejection_sample",
    "resample",
]
