"""Spin updates per nanosecond through `jaxmc.sample`, beside its peers on the same work.

Each row that has a target says whether it is met. It fails if a peer ends at another mean energy.
It needs a C compiler with OpenMP, and the `benchmark` extra. The factor graphs are left out if
../shared/data is absent.
"""

import functools
import math
import operator
import statistics
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxmc
from experiments.benchmarks import clusters, works
from experiments.benchmarks.peers import compiled
from experiments.benchmarks.peers.thrml_sampler import thrml_sampler
from experiments.benchmarks.race import Contestant, Result, race
from experiments.benchmarks.works import C_PROGRAM
from experiments.command import Row, exit_if_any, parse_options, write_table
from jaxmc.kernels.select import select_kernel
from jaxmc.runtime.sharding import usable_cores
from jaxmc.support.platforms import on_cpu

MOST_ERRORS_APART = 5
CLUSTER_ROW = "Critical torus, in independent samples"
COLOURS = {
    "jaxmc": "#0072b2",
    C_PROGRAM: "#555555",
    "THRML": "#cc3311",
    "mcising": "#e69f00",
    "peapods": "#009e73",
    "dwave-samplers": "#aa4499",
}
Builders = dict[str, Callable[[], Contestant]]


def rivals(event: works.Event, folder: Path, pool: Executor) -> Builders:
    work, cores = event.work, usable_cores()
    thrml = functools.cache(lambda: thrml_sampler(work))
    known: dict[str, Builders] = {
        C_PROGRAM: {C_PROGRAM: lambda: compiled.packed_limit(folder)},
        "THRML": {
            f"THRML/{threads}": lambda threads=threads: thrml()(threads)
            for threads in {1, min(cores, work.chains) if on_cpu() else 1}
        },
        "mcising": {"mcising": lambda: compiled.mcising_sampler(work, pool)},
        "peapods": {"peapods": lambda: compiled.peapods_sampler(work)},
        "dwave-samplers": {"dwave-samplers": lambda: compiled.dwave_sampler(work, cores)},
    }
    builders = {name: build for peer in event.peers for name, build in known[peer].items()}
    if event.baseline:
        title, other = event.baseline
        builders[title] = lambda: works.jaxmc_sampler(other, [])
    return builders


def at_their_best(results: dict[str, Result]) -> dict[str, Result]:
    """A peer that was tried in several ways, named after a slash, keeps its fastest."""
    best: dict[str, Result] = {}
    for name, result in results.items():
        peer = name.partition("/")[0]
        best[peer] = max(result, best.get(peer, result), key=lambda each: each.speed)
    return best


def disagreements(event: works.Event, run: jaxmc.Run, results: dict[str, Result]) -> list[str]:
    """A peer gives the energies of its last configurations, which spread by the heat capacity."""
    work, found = event.work, []
    spread = math.sqrt(run.summary().rows[0]["heat_capacity"] / work.model.size) / work.beta
    for name in results.keys() & COLOURS.keys():
        is_c = name == C_PROGRAM  # It has a lattice of its own.
        expected = jaxmc.exact.ising_torus((256, 256), 0.3).energy if is_c else run.energy
        error = 0.01 if is_c else spread / math.sqrt(work.chains)
        if not abs(results[name].energy - expected) <= MOST_ERRORS_APART * error:
            found.append(f"{event.title}: {name} ends at {results[name].energy}, not {expected}")
    return found


def table_row(
    title: str, kernel: str, speed: float, ratios: dict[str, float], target: float | None
) -> Row:
    """The target is for the first of the ratios."""
    is_met = target is None or next(iter(ratios.values())) >= target
    return {
        "Work": title,
        "Kernel": kernel,
        "Updates per ns": f"{speed:.3g}",
        "Over that of": ", ".join(f"{name}: {ratio:.3g}" for name, ratio in ratios.items()),
        "Target": "" if target is None else f"{target:g}{'' if is_met else ', missed'}",
    }


def event_row(event: works.Event, results: dict[str, Result]) -> Row:
    ours, kernel = results["jaxmc"], type(select_kernel(event.work.model)).__name__
    ratios = {
        name: statistics.median(map(operator.truediv, ours.speeds, result.speeds))
        for name, result in results.items()
        if result is not ours
    }
    with compiled.process_pool(1) as new_process:
        first_call = new_process.submit(works.first_call_seconds, event).result()
    row = table_row(event.title, kernel, ours.speed, ratios, event.target)
    return row | {"First call, s": f"{first_call:.1f}"}


def cluster_row(results: list[clusters.Result]) -> Row:
    """Its ratios are of independent samples a second, with each peer's better algorithm."""
    peers = clusters.at_their_best(results)
    ours = peers.pop("jaxmc")
    ratios = {name: x.seconds_per_sample / ours.seconds_per_sample for name, x in peers.items()}
    ratios = dict(sorted(ratios.items(), key=operator.itemgetter(1)))
    row = table_row(CLUSTER_ROW, "SwendsenWang", ours.updates_per_ns, ratios, target=1)
    return row | {"First call, s": f"{ours.first_call_seconds:.1f}"}


def save_chart(path: Path, speeds: dict[str, dict[str, Result]]) -> None:
    figure = Figure(figsize=(9, 1.4 + 0.32 * len(speeds)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="Spin updates per ns")
    for (name, colour), marker in zip(COLOURS.items(), "oXs^Dv", strict=True):
        points = [(row[name].speed, y) for y, row in enumerate(speeds.values()) if name in row]
        axes.scatter(*zip(*points, strict=True), c=colour, marker=marker, label=name, zorder=2)
    axes.set_yticks(range(len(speeds)), list(speeds))
    axes.invert_yaxis()
    axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=len(COLOURS), frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    options, failures, speeds = parse_options(__doc__, has_rows=True), [], {}
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {usable_cores()} cores")

    def rows(folder: Path, pool: Executor) -> Iterator[Row]:
        for event in works.quick_events() if options.quick else works.events():
            if not options.wants(event.title):
                continue
            runs: list[jaxmc.Run] = []
            field = {"jaxmc": functools.partial(works.sampler_of, event, runs)}
            results = race(field | rivals(event, folder, pool), rounds=1 if options.quick else 3)
            speeds[event.title] = results = at_their_best(results)
            if event.peers:
                failures.extend(disagreements(event, runs[0], results))
            yield event_row(event, results)
        if options.wants(CLUSTER_ROW):
            of_clusters = clusters.compare(options.quick)
            failures.extend(clusters.failures(of_clusters, options.quick))
            yield cluster_row(of_clusters)

    with tempfile.TemporaryDirectory() as folder, compiled.process_pool(usable_cores()) as pool:
        write_table(options.output / "speed.md", rows(Path(folder), pool))
    if not options.rows:
        save_chart(options.output / "speed.png", speeds)
    exit_if_any(failures)


if __name__ == "__main__":
    main()
