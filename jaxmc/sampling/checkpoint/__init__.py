"""Saving a run as it goes, and resuming it."""

from jaxmc.sampling.checkpoint.identity import identity_of
from jaxmc.sampling.checkpoint.keeper import Checkpoint

__all__ = ["Checkpoint", "identity_of"]
