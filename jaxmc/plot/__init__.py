"""Pictures of runs, on matplotlib axes."""

from jaxmc.plot.against_beta import binder

__all__ = ["binder"]
