"""The observers that `sample` knows by name."""

from jaxmc.sampling.observables.choice import as_observers

__all__ = ["as_observers"]
