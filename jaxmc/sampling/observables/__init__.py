"""The observers that `sample` knows by name."""

from jaxmc.sampling.observables.choice import BUILT_IN, as_observers

__all__ = ["BUILT_IN", "as_observers"]
