"""The panels of the two figures, and the sheet that holds them."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from experiments.partition.curves import Curve, Point
from experiments.partition.internals import default_block_length, table_width
from experiments.partition.paper import AUTHORS_EPSILON, Subject
from experiments.partition.scoring import exact_log_z

COLOURS = {"anneal": "#009e73", "super": "#0072b2", "parallel": "#e69f00", "kolmogorov": "#cc3311"}
MARKERS = {"anneal": "D", "super": "o", "parallel": "^", "kolmogorov": "s"}
Panel = tuple[Callable[[Axes, list[Curve]], None], list[Curve]]


def save_figure(path: Path, panels: Sequence[Panel], columns: int) -> None:
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(4 * columns, 8), 3.2 * rows + 0.7), layout="constrained")
    legend = {}
    for index, (draw, curves) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, index, yscale="log")
        draw(axes, curves)
        axes.grid(alpha=0.25)
        axes.xaxis.set_minor_formatter(NullFormatter())
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=80)


def updates_against_precision(axes: Axes, curves: list[Curve]) -> None:
    subject = curves[0].subject
    for curve in curves:
        _plot_updates(axes, curve.method, _precisions(curve), curve.points, line="-")
    for method, steps in subject.authors_steps.items():
        axes.plot(1 / AUTHORS_EPSILON, steps, "*", color=COLOURS[method], ms=13, mec="black")
    axes.plot([], [], "*", color="white", ms=13, mec="black", label="authors' count")
    _finish_precision_axes(axes, curves[0], _title(subject), "spin updates")


def error_against_precision(axes: Axes, curves: list[Curve]) -> None:
    for curve in curves:
        errors = [point.error for point in curve.points]
        axes.plot(_precisions(curve), errors, **_style(curve.method))
    allowed = [point.epsilon for point in curves[0].points]
    axes.plot(_precisions(curves[0]), allowed, ":", color="black", label="error allowed")
    title = f"Error: {_title(curves[0].subject)}"
    _finish_precision_axes(axes, curves[0], title, "mean relative error in Z")


def ablation(axes: Axes, curves: list[Curve]) -> None:
    for curve in curves:
        style = _style(curve.method)
        if curve.block_length == 1:
            style |= {"ls": "--", "marker": "x", "ms": 9, "label": f"{curve.method}, T = 1"}
        axes.plot(_precisions(curve), [point.updates for point in curve.points], **style)
    subject = curves[0].subject
    title = f"{_title(subject)}: default T = {default_block_length(subject.model, subject.beta)}"
    _finish_precision_axes(axes, curves[0], title, "spin updates")


def updates_against_z(axes: Axes, curves: list[Curve]) -> None:
    """Each curve is a single point, for one model."""
    for curve in curves:
        z = math.exp(exact_log_z(curve.subject.model, curve.subject.beta))
        _plot_updates(axes, curve.method, [z], curve.points, line="none")
    title = f"Random voting, n = 5, ε = {curves[0].points[0].epsilon:g}"
    axes.set(title=title, xlabel="Z", ylabel="spin updates")


def _plot_updates(
    axes: Axes, method: str, positions: list[float], points: list[Point], line: str
) -> None:
    style = _style(method) | {"ls": line}
    axes.plot(positions, [point.updates if point.trials else math.nan for point in points], **style)
    if points[0].computed is not None:
        style |= {"ms": 9, "mfc": "none", "lw": 0.6, "label": f"{method}, computed"}
        axes.plot(positions, [point.computed for point in points], **style)


def _finish_precision_axes(axes: Axes, curve: Curve, title: str, ylabel: str) -> None:
    axes.set(title=title, xscale="log", xlabel="1 / ε", ylabel=ylabel)
    left, right = axes.get_xlim()
    free_until = 1 / math.expm1(table_width(curve.subject.model, curve.subject.beta) / 2)
    if free_until > left:
        axes.axvspan(left, free_until, color="0.92", zorder=0, label="tables alone suffice")
    axes.set_xlim(left, right)


def _style(method: str) -> dict[str, object]:
    return {"color": COLOURS[method], "marker": MARKERS[method], "ms": 4.5, "label": method}


def _precisions(curve: Curve) -> list[float]:
    return [1 / point.epsilon for point in curve.points]


def _title(subject: Subject) -> str:
    return f"{subject.name}, β = {subject.beta:g}"
