"""Pictures of runs. Each function draws on the matplotlib axes it is given, and returns them.

Without axes it makes a pyplot figure, which a notebook shows and `ax.figure.savefig` saves.
"""

from jaxmc.plot.chains import correlation, trace
from jaxmc.plot.configurations import configuration
from jaxmc.plot.curves import binder, observable, sweep_figure

__all__ = ["binder", "configuration", "correlation", "observable", "sweep_figure", "trace"]
