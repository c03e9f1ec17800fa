"""Observables against beta."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxmc.plot.canvas import axes_or_new
from jaxmc.sampling.crossing import binder_crossing
from jaxmc.sampling.curves import Curve, curve_of
from jaxmc.support.errors import JaxmcWarning
from jaxmc.support.table import with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BETA = r"inverse temperature $\beta$"
_DOUBT = "not converged"


def binder(runs: Mapping[Any, Any], ax: "Axes | None" = None, quantity: str = "binder") -> "Axes":
    """The Binder cumulant of each of `{size: run}`, and where the two largest sizes cross."""
    if not isinstance(runs, Mapping) or not runs:
        raise TypeError(f"runs must be a mapping {{size: run}}, got {type(runs).__name__}")
    sizes = sorted(runs)
    curves = [curve_of(f"runs[{size!r}]", runs[size], quantity) for size in sizes]
    ax = axes_or_new(ax)
    for size, curve in zip(sizes, curves, strict=True):
        _draw(ax, curve, f"L = {size}", "o-")
    if len(sizes) > 1:
        _mark_crossing(ax, runs[sizes[-2]], runs[sizes[-1]], quantity)
    ax.set(xlabel=_BETA, ylabel="Binder cumulant")
    ax.legend(fontsize="small")
    return ax


def _mark_crossing(ax: "Axes", smaller: Any, larger: Any, quantity: str) -> None:
    try:
        beta, error, *_ = binder_crossing(smaller, larger, quantity)
    except ValueError as reason:
        warnings.warn(f"no crossing is marked: {reason}", JaxmcWarning, stacklevel=3)
        return
    ax.axvspan(beta - error, beta + error, color="0.85", zorder=0)
    ax.axvline(beta, color="0.4", linewidth=0.8, label=f"crossing {with_error(beta, error)}")


def _draw(ax: "Axes", curve: Curve, label: str, style: str) -> None:
    ax.errorbar(curve.beta, curve.value, curve.error, fmt=style, ms=3.5, lw=1, label=label)
    doubtful = curve.where(~curve.converged)
    if len(doubtful.beta):
        named = _DOUBT in ax.get_legend_handles_labels()[1]
        label = "_" if named else _DOUBT
        ax.plot(doubtful.beta, doubtful.value, "x", color="red", ms=9, zorder=3, label=label)
