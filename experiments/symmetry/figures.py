"""Figures 2 and 3 of Niepert's "Symmetry-Aware Marginal Density Estimation". Needs matplotlib."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from experiments.command import Row, exit_if_any, parse_options, write_table
from experiments.symmetry import counting, models, panels
from experiments.symmetry.divergence import Case, Curve, long_run, measure, samples_to_reach
from jaxmc.symmetry import find_orbits

LEVEL = 1e-4
LEAST_GAIN = 1000


class Effort(NamedTuple):
    seconds: float
    reference_sweeps: int
    people: tuple[int, ...]


def smokers_case(people: int, transitive: bool = False, evidence: bool = False) -> Case:
    model = models.smokers(people, transitive, evidence)
    name = "Friends & Smokers" + ", transitive" * transitive + ", evidence" * evidence
    return Case(name, model, None if transitive else counting.smokers_marginals(model))


def cases(quick: bool) -> Iterator[Case]:
    """The first is the one held to `LEAST_GAIN`."""
    yield smokers_case(100)
    if quick:
        return
    yield smokers_case(100, evidence=True)
    yield smokers_case(100, transitive=True)
    yield smokers_case(100, transitive=True, evidence=True)
    for name, evidence in (("Asthma", False), ("Asthma, evidence", True)):
        model = models.asthma(100, evidence)
        yield Case(name, model, counting.asthma_marginals(model))
    halves, checkerboard = np.full(100**2, 0.5), np.indices((100, 100)).sum(axis=0).ravel() % 2
    yield Case("Soft grid", models.soft_grid(100), halves)
    yield Case("Hard grid", models.hard_grid(100), halves, checkerboard)
    yield Case("Soft grid in a field", models.soft_grid(100, field=0.3), None)


def truth_of(case: Case, effort: Effort) -> np.ndarray:
    return long_run(case.model, effort.reference_sweeps) if case.truth is None else case.truth


def against_time(case: Case, kernels: tuple[str, ...], effort: Effort) -> dict[str, Curve]:
    def finished(samples: int, seconds: float, _: float) -> bool:
        # A long run is a fair reference only for runs that are no longer than one of its chains.
        too_long = case.truth is None and samples > effort.reference_sweeps / 2
        return samples >= 30 and (seconds > effort.seconds or too_long)

    truth = truth_of(case, effort)
    return {kernel: measure(case, truth, kernel, finished) for kernel in kernels}


def against_size(case: Case, people: int, effort: Effort) -> panels.Cost:
    curve = measure(case, truth_of(case, effort), "gibbs", lambda *progress: progress[-1] < LEVEL)
    scores = curve.standard, curve.rao_blackwell
    needed = (samples_to_reach(LEVEL, curve.samples, each) for each in scores)
    return panels.Cost(case.name, people, *needed, curve.seconds_per_sample)


def gain_row(case: Case, kernel: str, curve: Curve) -> Row:
    standard, averaged = curve.standard[-1], curve.rao_blackwell[-1]
    return {
        "Model": case.name,
        "Reference": "long run" if case.truth is None else "exact",
        "Orbits": str(find_orbits(case.model).count),
        "Kernel": kernel,
        "Samples": f"{curve.samples[-1]:.0f}",
        "ms each": f"{1000 * curve.seconds_per_sample:.3g}",
        "Standard": f"{standard:.1e}",
        "Rao-Blackwell": f"{averaged:.1e}",
        "Gain": f"{standard / averaged:,.1f}" if averaged else "-",
    }


def cost_row(cost: panels.Cost) -> Row:
    return {
        "Model": cost.model,
        "People": str(cost.people),
        "Standard": f"{cost.standard:.0f}",
        "Rao-Blackwell": f"{cost.rao_blackwell:.1f}",
        "ms each": f"{1000 * cost.seconds_per_sample:.3g}",
    }


def main() -> None:
    options = parse_options(__doc__)
    effort = Effort(0, 0, (10,)) if options.quick else Effort(6, 1000, (10, 20, 40, 70, 100))
    kernels = ("gibbs",) if options.quick else ("gibbs", "mc-sat")
    drawn: list[tuple[Case, dict[str, Curve]]] = []
    costs: list[panels.Cost] = []

    def gain_rows() -> Iterator[Row]:
        for case in cases(options.quick):
            drawn.append((case, against_time(case, kernels, effort)))
            yield from (gain_row(case, *each) for each in drawn[-1][1].items())

    def cost_rows() -> Iterator[Row]:
        for transitive in (False, True)[: 1 if options.quick else 2]:
            for people in effort.people:
                costs.append(against_size(smokers_case(people, transitive), people, effort))
                yield cost_row(costs[-1])

    write_table(options.output / "orbit-gains.md", gain_rows())
    panels.divergence_against_time(options.output / "orbits-time.png", drawn)
    write_table(options.output / "orbit-costs.md", cost_rows())
    panels.cost_against_size(options.output / "orbits-size.png", costs)
    curve = drawn[0][1]["gibbs"]
    gain = curve.standard[-1] / curve.rao_blackwell[-1]
    exit_if_any([f"orbit averaging gained only {gain:.0f} times"] * (not gain >= LEAST_GAIN))


if __name__ == "__main__":
    main()
