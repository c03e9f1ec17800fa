"""Inference as optimisation: mean field, belief propagation and mini-buckets."""

from jaxmc.variational.belief_propagation import Beliefs, belief_propagation
from jaxmc.variational.mean_field import MeanField, mean_field
from jaxmc.variational.mini_buckets import mini_bucket_bound
from jaxmc.variational.result import Problem

__all__ = [
    "Beliefs",
    "MeanField",
    "Problem",
    "belief_propagation",
    "mean_field",
    "mini_bucket_bound",
]
