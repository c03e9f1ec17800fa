"""Mean field, Bethe and certified annealing against the exact log Z of a torus, hot to cold."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxmc
from experiments.command import Row, exit_if_any, parse_options, write_table
from jaxmc.variational import belief_propagation, mean_field

CRITICAL = np.arcsinh(1) / 2
DELTA = 0.05


class Errors(NamedTuple):
    """Each estimate of log Z, less the exact value."""

    betas: np.ndarray
    approximations: dict[str, np.ndarray]
    annealed: np.ndarray
    """The estimates, the lower bounds and the upper bounds."""
    statuses: list[str]


def measure(side: int, betas: np.ndarray, updates: float) -> Errors:
    key, model = jax.random.key(0), jaxmc.ising((side, side))
    exact = jaxmc.exact.ising_torus(model.shape, betas).log_z
    leaning = np.broadcast_to([0.1, 0.9], (side, side, 2))
    estimates = {
        "Mean field": mean_field(key, model, betas).log_z,
        "Mean field on trees": mean_field(key, model, betas, subgraph="forest").log_z,
        "Bethe, uniform start": belief_propagation(model, betas, start=0 * leaning + 0.5).log_z,
        "Bethe, ordered start": belief_propagation(model, betas, start=leaning).log_z,
    }
    options = {"method": "anneal", "delta": DELTA / len(betas), "max_updates": updates}
    found = [
        jaxmc.log_partition(jax.random.fold_in(key, number), model, beta, **options)
        for number, beta in enumerate(betas)
    ]
    annealed = np.array([[each.log_z, each.lower, each.upper] for each in found]).T - exact
    errors = {name: np.asarray(values) - exact for name, values in estimates.items()}
    return Errors(betas, errors, annealed, [each.status for each in found])


def rows(errors: Errors) -> Iterator[Row]:
    for place, beta in enumerate(errors.betas):
        estimate, lower, upper = errors.annealed[:, place]
        yield {
            "beta": f"{beta:g}",
            **{name: f"{each[place]:.3f}" for name, each in errors.approximations.items()},
            "Annealing": f"{estimate:.3f} in [{lower:.3f}, {upper:.3f}]",
            "Status": errors.statuses[place],
        }


def draw(errors: Errors, side: int, path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="beta", ylabel="estimate less exact log Z")
    axes.set(title=f"The {side}x{side} torus")
    axes.set_yscale("symlog", linthresh=0.1)
    for (name, each), marker in zip(errors.approximations.items(), "sv^o", strict=True):
        axes.plot(errors.betas, each, marker=marker, markersize=4, label=name)
    estimate, lower, upper = errors.annealed
    bars = estimate - lower, upper - estimate
    axes.errorbar(errors.betas, estimate, bars, fmt="k.", capsize=3, label="Annealing's interval")
    axes.axvline(CRITICAL, color="grey", linestyle=":", label="Critical point")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    options = parse_options(__doc__)
    side, betas, updates = 16, np.array([0.1, 0.2, 0.3, 0.35, 0.4, 0.44, 0.5, 0.6, 0.8]), 5e9
    if options.quick:
        side, betas, updates = 4, np.array([0.2, 0.5]), 1e7
    errors = measure(side, betas, updates)
    write_table(options.output / "temperatures.md", rows(errors))
    draw(errors, side, options.output / "temperatures.png")
    _, lower, upper = errors.annealed
    broken = {
        "an annealing interval missed": np.any((lower > 0) | (upper < 0)),
        "mean field was above log Z": any(
            np.any(each > 0) for name, each in errors.approximations.items() if "Mean" in name
        ),
    }
    exit_if_any([failure for failure, holds in broken.items() if holds])


if __name__ == "__main__":
    main()
