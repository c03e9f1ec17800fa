"""Weighted mini-bucket elimination (Liu and Ihler), on the host in float64."""

from jaxmc.variational.minibuckets.bound import (
    affordable_mini_buckets,
    is_quick,
    mini_bucket_bound,
    mini_buckets,
)
from jaxmc.variational.minibuckets.draws import MiniBuckets

__all__ = [
    "MiniBuckets",
    "affordable_mini_buckets",
    "is_quick",
    "mini_bucket_bound",
    "mini_buckets",
]
