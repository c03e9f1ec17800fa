"""Figures 1 and 2 of Haddadan, Zhuang, Cousins and Upfal, with annealing as a further curve.

Needs matplotlib.
"""

import math
from collections.abc import Iterator, Sequence

from experiments.command import Row, exit_if_any, parse_options, write_table
from experiments.partition import panels, paper, scoring
from experiments.partition.curves import Curve, Effort, measure
from experiments.partition.internals import table_width

EPSILONS = (0.1, 0.03, 0.01, 0.003, 0.001)
# At the paper's beta the default block length is already 1, so the ablation changes nothing.
COLDER_BETA = 0.55
# The computed count takes the schedule at its longest, so it may be this much above a run's.
COMPUTED_OVER_RUN = (0.9, 2.5)


def every_method(subject: paper.Subject, epsilons: Sequence[float], effort: Effort) -> list[Curve]:
    print(f"measuring {subject.name}", flush=True)
    return [measure(subject, method, epsilons, effort) for method in scoring.METHODS]


def with_and_without_blocks(
    subject: paper.Subject, epsilons: Sequence[float], effort: Effort
) -> list[Curve]:
    print(f"measuring T = 1 at beta {subject.beta:g}", flush=True)
    return [
        measure(subject, method, epsilons, effort, block_length)
        for method in ("super", "parallel")
        for block_length in (None, 1)
    ]


def measure_figures(quick: bool) -> tuple[list[panels.Panel], list[panels.Panel]]:
    """The quick version keeps to the models that compile fastest."""
    effort = Effort(runs=1, longest_run=3e7) if quick else Effort(runs=5, longest_run=1e8)
    epsilons = EPSILONS[:3] if quick else EPSILONS
    grids, voting = paper.ising_subjects(), paper.voting_subject()
    on_grids = [every_method(grid, epsilons, effort) for grid in (grids[1:2] if quick else grids)]
    on_voting = every_method(voting, epsilons, effort)
    hot = with_and_without_blocks(voting, epsilons, effort)
    colder = voting._replace(beta=COLDER_BETA)
    cold = with_and_without_blocks(colder, epsilons[:-2], effort._replace(runs=min(effort.runs, 3)))
    on_random = [
        curve
        for subject in ([voting] if quick else paper.random_voting_subjects(10))
        for curve in every_method(subject, [paper.AUTHORS_EPSILON], effort)
    ]
    first = [(panels.updates_against_precision, curves) for curves in on_grids]
    first += [(panels.error_against_precision, curves) for curves in on_grids[::2]]
    second = [
        (panels.updates_against_precision, on_voting),
        (panels.ablation, hot),
        (panels.ablation, cold),
        (panels.updates_against_z, on_random),
        (panels.error_against_precision, on_voting),
    ]
    return first, second


def beside_authors(curves: list[Curve]) -> Row:
    subject = curves[0].subject
    row = {"Model": subject.name, "beta": f"{subject.beta:g}"}
    row["Tables alone"] = f"{table_width(subject.model, subject.beta):.2g}"
    for curve in curves:
        point = next(each for each in curve.points if each.epsilon == paper.AUTHORS_EPSILON)
        row[curve.method] = f"{point.updates:.1e}" + ("" if point.trials else " computed")
        if curve.method in subject.authors_steps:
            row[curve.method] += f" ({subject.authors_steps[curve.method]:.1e})"
    return row


def point_rows(curves: list[Curve]) -> Iterator[Row]:
    for subject, method, block_length, points in curves:
        for point in points:
            yield {
                "Model": subject.name,
                "beta": f"{subject.beta:.3g}",
                "Method": method + ("" if block_length is None else f", T = {block_length}"),
                "epsilon": f"{point.epsilon:g}",
                "Runs": str(len(point.trials)),
                "Misses": str(scoring.count_misses(point.trials)),
                "Updates": f"{point.updates:.2e}" if point.trials else "-",
                "Computed": "-" if point.computed is None else f"{point.computed:.2e}",
                "Error": "-" if math.isnan(point.error) else f"{point.error:.1e}",
            }


def check(curves: list[Curve]) -> list[str]:
    failures = []
    for curve in curves:
        trials = [trial for point in curve.points for trial in point.trials]
        failures += scoring.failures(f"{curve.subject.name}, {curve.method}", trials, paper.DELTA)
    points = [point for curve in curves for point in curve.points]
    ratios = [point.computed / point.updates for point in points if point.computed and point.trials]
    spread = f"{min(ratios):.2f} to {max(ratios):.2f} times the run one, at {len(ratios)} points"
    print(f"\nThe baseline's computed count is {spread}.")
    if min(ratios) < COMPUTED_OVER_RUN[0] or max(ratios) > COMPUTED_OVER_RUN[1]:
        failures.append(f"the baseline's computed count is {spread}")
    return failures


def main() -> None:
    options = parse_options(__doc__)
    first, second = measure_figures(options.quick)
    panels.save_figure(options.output / "log-z-ising.png", first, columns=3)
    panels.save_figure(options.output / "log-z-voting.png", second, columns=3)
    drawn = first + second
    # The error panels show curves that other panels have shown already.
    curves = [c for draw, each in drawn if draw != panels.error_against_precision for c in each]
    write_table(options.output / "figure-points.md", point_rows(curves))
    compared = [each for draw, each in drawn if draw == panels.updates_against_precision]
    write_table(options.output / "beside-authors.md", map(beside_authors, compared))
    exit_if_any(check(curves))


if __name__ == "__main__":
    main()
