"""How long calls take whose work would far outlast their `time_limit`."""

import argparse
import functools
import warnings
from collections.abc import Callable

import jax
import numpy as np

import jaxmc
from experiments.benchmarks.timing import timed

KEY = jax.random.key(0)
Result = jaxmc.LogPartition | jaxmc.Marginals | jaxmc.Run


def grid(side: int) -> jaxmc.Model:
    return jaxmc.ising((side, side), periodic=False)


def glass(side: int) -> jaxmc.Model:
    return jaxmc.spin_glass(KEY, (side, side), "gaussian", field=0.1)


def as_graph(*shape: int) -> jaxmc.Model:
    """Write a torus as an edge list, so that its symmetries have to be searched for."""
    return jaxmc.ising_graph(jaxmc.ising(shape).structure.edge_list())


def colouring(side: int) -> jaxmc.Model:
    edges = jaxmc.ising((side, side)).structure.edge_list()
    return jaxmc.factor_graph([4] * side**2, [(edges, np.where(np.eye(4), -np.inf, 0.0))])


def log_z(model: jaxmc.Model, beta: float | np.ndarray, method: str) -> Callable[..., Result]:
    return functools.partial(jaxmc.log_partition, KEY, model, beta, method=method)


def marginals(model: jaxmc.Model, method: str, **options: object) -> Callable[..., Result]:
    return functools.partial(jaxmc.marginals, KEY, model, 0.3, method=method, **options)


CASES: dict[str, Callable[[], Callable[..., Result]]] = {
    "log Z, exact, 22x22 grid": lambda: log_z(grid(22), 0.3, "exact"),
    "log Z, exact, 17x17 grid, 40 betas": lambda: log_z(grid(17), np.linspace(0.1, 1, 40), "exact"),
    "log Z, exact, chain of 300,000": lambda: log_z(jaxmc.ising(300_000), 0.3, "exact"),
    "log Z, exact, 27 spins all joined": lambda: log_z(
        jaxmc.ising_graph(np.transpose(np.triu_indices(27, 1))), 0.02, "exact"
    ),
    "log Z, importance, 200x200 glass": lambda: log_z(glass(200), 1.0, "importance"),
    "log Z, anneal, 40x40 glass, 8 betas": lambda: log_z(glass(40), np.linspace(2, 3, 8), "anneal"),
    "log Z, auto, 30x30 colouring": lambda: log_z(colouring(30), 1.0, "auto"),
    "log Z, mean field, 400x400 glass": lambda: log_z(glass(400), 1.0, "mean-field"),
    "log Z, Bethe, 300x300 glass": lambda: log_z(glass(300), 3.0, "bethe"),
    "marginals, exact, 20x20 grid": lambda: marginals(grid(20), "exact"),
    "marginals, exact, 15x15 grid, a joint of 8": lambda: marginals(
        grid(15), "exact", joint=[range(0, 64, 8)]
    ),
    "marginals, Gibbs, ring of 100,000 as a graph": lambda: marginals(
        as_graph(100_000), "gibbs", chains=4
    ),
    "marginals, Gibbs, 700x700 torus as a graph": lambda: marginals(
        as_graph(700, 700), "gibbs", chains=4
    ),
    "marginals, Gibbs, 512x512 torus, 8 joints": lambda: marginals(
        jaxmc.ising((512, 512)), "gibbs", chains=4, joint=[(0, 513 + n, 2000) for n in range(8)]
    ),
    "marginals, Gibbs, 70x70 colouring": lambda: marginals(colouring(70), "gibbs", symmetry="none"),
    "marginals, cutset, 300x300 glass": lambda: marginals(glass(300), "cutset", chains=4),
    "marginals, importance, 200x200 glass": lambda: marginals(glass(200), "importance"),
    "marginals, mean field, 700x700 glass": lambda: functools.partial(
        jaxmc.marginals, KEY, glass(700), 1.0, method="mean-field"
    ),
    "sample, 512x512 torus": lambda: functools.partial(
        jaxmc.sample, KEY, jaxmc.ising((512, 512)), 0.3, sweeps=10**6
    ),
}


def outcome(result: Result) -> str:
    if isinstance(result, jaxmc.LogPartition):
        statuses, counts = np.unique(result.status, return_counts=True)
        return ", ".join(f"{count} {name}" for name, count in zip(statuses, counts, strict=True))
    method = f"{result.method}, " if isinstance(result, jaxmc.Marginals) else ""
    return method + (f"stopped by {result.stopped_by}" if result.stopped_by else "finished")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--limit", type=float, default=2.0, help="the time limit in seconds")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    options = parser.parse_args()
    names = [name for name in CASES if any(part in name for part in options.only)]
    compiling: list[float] = []

    def note_compilation(event: str, seconds: float, **_: object) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(note_compilation)
    warnings.simplefilter("ignore", jaxmc.JaxmcWarning)
    print(f"| Call with `time_limit={options.limit:g}` | Seconds | Of which compiling | Result |")
    print("|---|---|---|---|")
    for name in names[:2] if options.quick else names:
        call = functools.partial(CASES[name](), time_limit=options.limit, progress=False)
        compiling.clear()
        result, seconds = timed(call)
        print(f"| {name} | {seconds:.1f} | {sum(compiling):.1f} | {outcome(result)} |", flush=True)


if __name__ == "__main__":
    main()
