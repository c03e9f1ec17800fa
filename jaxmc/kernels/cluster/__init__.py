"""Cluster moves for Ising and Potts models."""

from jaxmc.kernels.cluster.swendsen_wang import SwendsenWang

__all__ = ["SwendsenWang"]
