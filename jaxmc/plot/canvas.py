"""Axes to draw on. matplotlib is imported here, and only when something is drawn."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def matplotlib_module(name: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{name}")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "plots need matplotlib: pip install 'jaxmc[plot]'", name="matplotlib"
        ) from error


def new_figure(width: float, height: float) -> Any:
    """A figure that pyplot does not know of, so that no backend is chosen and nothing is kept."""
    return matplotlib_module("figure").Figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Any) -> "Axes":
    if ax is None:
        return new_figure(5.6, 4.0).add_subplot()
    if not isinstance(ax, matplotlib_module("axes").Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got {type(ax).__name__}")
    return ax
