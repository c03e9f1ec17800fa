"""Inference as optimisation: mean field, belief propagation and mini-buckets."""

from jaxmc.variational.factorised.fitting import mean_field
from jaxmc.variational.factorised.result import MeanField
from jaxmc.variational.minibuckets import mini_bucket_bound
from jaxmc.variational.problems import Problem
from jaxmc.variational.propagation.sum_product import Beliefs, belief_propagation

__all__ = [
    "Beliefs",
    "MeanField",
    "Problem",
    "belief_propagation",
    "mean_field",
    "mini_bucket_bound",
]
