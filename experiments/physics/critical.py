"""Find the critical couplings of the square and cubic Ising models from Binder crossings."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxmc
from experiments.command import Row, exit_if_any, parse_options, write_table
from jaxmc import plot
from jaxmc.kernels.swendsen_wang import SwendsenWang
from jaxmc.sampling.crossing import Crossing, binder_crossing
from jaxmc.support.table import with_error

BRACKET = (0.1, 0.8)
BETAS, CHAINS, WARMUP = 8, 4, 200
PILOT_SWEEPS, FIRST_CROSSING_SWEEPS = 200, 1000
# Any level between disorder's 0 and order's 2/3 is passed near the critical point.
PILOT_LEVEL = 0.5


class Study(NamedTuple):
    """A side L is run within `reach` / L^`narrowing` of the best estimate so far."""

    name: str
    dimensions: int
    sides: tuple[int, ...]
    sweeps: int
    reach: float
    narrowing: float


class Target(NamedTuple):
    """Used only to score."""

    beta: float
    tolerance: float


SQUARE = Study("square", 2, (16, 32, 64, 128), 10_000, reach=0.4, narrowing=1.0)
CUBIC = Study("cubic", 3, (6, 12, 24), 5000, reach=0.4, narrowing=1.6)
STUDIES = {SQUARE: Target(0.4406868, 0.001), CUBIC: Target(0.22165, 0.005)}
QUICK_STUDIES = {SQUARE._replace(sides=(8, 16), sweeps=1500): Target(0.4406868, 0.02)}


def scan(key: jax.Array, study: Study, side: int, window: tuple, sweeps: int) -> jaxmc.Run:
    model, betas = jaxmc.ising((side,) * study.dimensions), np.linspace(*window, BETAS)
    options = {"chains": CHAINS, "sweeps": sweeps, "warmup": WARMUP}
    return jaxmc.sample(key, model, betas, kernel=SwendsenWang, **options)


def around(centre: float, study: Study, side: int, widening: float = 1) -> tuple[float, float]:
    reach = widening * study.reach / side**study.narrowing
    return centre - reach, centre + reach


def first_estimate(keys: Iterator[jax.Array], study: Study) -> float:
    """Close in from the bracket with short runs, then cross the two smallest sides."""
    window = BRACKET
    for _ in range(2):
        run = scan(next(keys), study, study.sides[1], window, PILOT_SWEEPS)
        above = np.clip(np.sum(run.binder < PILOT_LEVEL), 1, BETAS - 1)
        window = float(run.beta[above - 1]), float(run.beta[above])
    ends = slice(above - 1, above + 1)
    centre = float(np.interp(PILOT_LEVEL, run.binder[ends], run.beta[ends]))
    wide = around(centre, study, study.sides[0], widening=1.5)
    runs = [scan(next(keys), study, side, wide, FIRST_CROSSING_SWEEPS) for side in study.sides[:2]]
    return binder_crossing(*runs).beta


def refine(seed: int, study: Study, runs: dict[int, jaxmc.Run]) -> Iterator[tuple[str, Crossing]]:
    """Each pair of sides and its crossing, which centres the next side's betas. Fills `runs`."""
    keys = (jax.random.fold_in(jax.random.key(seed), count) for count in itertools.count())
    centre = first_estimate(keys, study)
    for smaller, side in itertools.pairwise((None, *study.sides)):
        runs[side] = scan(next(keys), study, side, around(centre, study, side), study.sweeps)
        if smaller:
            crossing = binder_crossing(runs[smaller], runs[side])
            centre = crossing.beta
            yield f"{smaller} and {side}", crossing


def shortfalls(study: Study, crossing: Crossing, target: Target) -> list[str]:
    """A crossing must be close, and not by luck: the tolerance must cover two errors too."""
    allowed = target.tolerance * target.beta
    checks = {
        f"is over {target.tolerance:.1%} off": abs(crossing.beta - target.beta) <= allowed,
        "has too large an error": 2 * crossing.beta_error <= allowed,
        "rests on runs that did not converge": crossing.converged,
    }
    found = with_error(crossing.beta, crossing.beta_error)
    return [f"the {study.name} crossing {found} {fault}" for fault, ok in checks.items() if not ok]


def main() -> None:
    options, failures = parse_options(__doc__), []
    studies = QUICK_STUDIES if options.quick else STUDIES
    figure = Figure(figsize=(5.5 * len(studies), 4), layout="constrained")

    def rows() -> Iterator[Row]:
        for seed, (study, target) in enumerate(studies.items()):
            runs: dict[int, jaxmc.Run] = {}
            for sides, crossing in refine(seed, study, runs):
                yield {
                    "Lattice": study.name,
                    "Sides": sides,
                    "Crossing": with_error(crossing.beta, crossing.beta_error),
                    "Known": str(target.beta),
                    "Off by": f"{crossing.beta / target.beta - 1:+.3%}",
                    "Cumulant": with_error(crossing.binder, crossing.binder_error),
                    "Converged": "yes" if crossing.converged else "no",
                }
            failures.extend(shortfalls(study, crossing, target))
            ax = plot.binder(runs, ax=figure.add_subplot(1, len(studies), seed + 1))
            ax.set(title=f"Ising model, {study.name} lattice")

    write_table(options.output / "critical.md", rows())
    figure.savefig(options.output / "critical.png", dpi=120)
    exit_if_any(failures)


if __name__ == "__main__":
    main()
