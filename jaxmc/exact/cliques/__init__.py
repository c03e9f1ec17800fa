"""Exact inference on narrow models that JAX can trace, batch and differentiate."""

from jaxmc.exact.cliques.forests import is_forest
from jaxmc.exact.cliques.inference import Calibrated, calibrate, draw
from jaxmc.exact.cliques.layout import Cliques, plan_cliques

__all__ = ["Calibrated", "Cliques", "calibrate", "draw", "is_forest", "plan_cliques"]
