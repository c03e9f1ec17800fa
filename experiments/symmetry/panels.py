"""The two sheets of figures."""

import math
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from experiments.symmetry.divergence import Case, Curve

COLOURS = {"gibbs": "#0072b2", "mc-sat": "#e69f00"}
LINES = {"standard": "--", "Rao-Blackwell": "-"}


class Cost(NamedTuple):
    """The samples that each estimator needs."""

    model: str
    people: int
    standard: float
    rao_blackwell: float
    seconds_per_sample: float


def divergence_against_time(path: Path, drawn: list[tuple[Case, dict[str, Curve]]]) -> None:
    rows = math.ceil(len(drawn) / 3)
    figure = Figure(figsize=(12, 3.2 * rows + 0.5), layout="constrained")
    for index, (case, curves) in enumerate(drawn, start=1):
        axes = figure.add_subplot(rows, 3, index, xscale="log", yscale="log")
        for kernel, curve in curves.items():
            seconds = curve.samples * curve.seconds_per_sample
            for name, scores in zip(LINES, (curve.standard, curve.rao_blackwell), strict=True):
                axes.plot(
                    seconds, scores, LINES[name], c=COLOURS[kernel], label=f"{kernel}, {name}"
                )
        if not any(curve.rao_blackwell.any() for curve in curves.values()):
            axes.set_ylim(1e-3, 2)
            axes.text(0.5, 0.1, "Rao-Blackwell: exactly 0", transform=axes.transAxes, ha="center")
        title = case.name + " (long run)" * (case.truth is None)
        axes.set(xlabel="seconds", ylabel="average KL")
        axes.set_title(title, fontsize=10)
        axes.grid(alpha=0.25)
    _save(figure, path)


def cost_against_size(path: Path, costs: list[Cost]) -> None:
    names = list(dict.fromkeys(cost.model for cost in costs))
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    panels = [(name, unit) for name in names for unit in ("seconds", "samples")]
    for index, (name, unit) in enumerate(panels, start=1):
        axes = figure.add_subplot(1, len(panels), index, yscale="log")
        chosen = [cost for cost in costs if cost.model == name]
        for field, (label, line) in zip(("standard", "rao_blackwell"), LINES.items(), strict=True):
            needed = [
                getattr(cost, field) * (cost.seconds_per_sample if unit == "seconds" else 1)
                for cost in chosen
            ]
            people = [cost.people for cost in chosen]
            axes.plot(people, needed, line, marker="o", c=COLOURS["gibbs"], label=label)
        axes.set(xlabel="people", ylabel=f"{unit} to KL < 1e-4")
        axes.set_title(name, fontsize=10)
        axes.grid(alpha=0.25)
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=80)
