"""Independent and weighted samples: rejection, importance, resampling and particle filters."""

from jaxmc.montecarlo.accepted import AcceptedSamples
from jaxmc.montecarlo.ancestral import ancestral_proposal, ancestral_sample, likelihood_weighting
from jaxmc.montecarlo.cutset import find_cutset
from jaxmc.montecarlo.expectation import Expectation
from jaxmc.montecarlo.filtered import Filtered
from jaxmc.montecarlo.importance import importance_sample
from jaxmc.montecarlo.particles import particle_filter
from jaxmc.montecarlo.problems import Problem
from jaxmc.montecarlo.proposal import Proposal
from jaxmc.montecarlo.rejection import rejection_sample
from jaxmc.montecarlo.resampling import resample
from jaxmc.montecarlo.state_space import StateSpaceModel
from jaxmc.montecarlo.weights import WeightedSamples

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
