"""Time this tree against an earlier commit: the first call with its imports, and later calls.

Each piece of work gets a new process for each tree, and the two take turns. `JAXMC_BASELINE` names
the commit, which is release 0.1.0 by default.
"""

import compileall
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

ROOT = Path(__file__).parents[2]
BASELINE = os.environ.get("JAXMC_BASELINE", "ed9f3d3d5fc67d7986c1351e96e3d4121d7e7698")


def calls(quick: bool) -> dict[str, Callable[[], object]]:
    """List the work: the rows of the speed table, and one or more calls of every other verb."""
    import jax
    import numpy as np

    import jaxmc
    from experiments.benchmarks import works

    found = {}
    for event in works.quick_events() if quick else works.events():
        found[event.title] = works.sampler_of(event, []).run
    if quick:
        return dict(list(found.items())[:1])
    key, torus, potts = jax.random.key(0), jaxmc.ising((64, 64)), jaxmc.potts((32, 32))
    paper, glass = jaxmc.potts((4, 4), 2, periodic=False), jaxmc.spin_glass(key, (16, 16))
    data = np.random.default_rng(0).choice([-1, 1], (500, 16, 16))
    return found | {
        "Cluster moves": lambda: jaxmc.sample(key, torus, 0.44, kernel="cluster", sweeps=200).notes,
        "Tempering": lambda: jaxmc.sample(key, glass, 1.0, kernel="tempering", sweeps=2000).notes,
        "Marginals": lambda: jaxmc.marginals(key, potts, 0.5, method="gibbs", sweeps=5000).notes,
        "Annealing, 64x64": lambda: jaxmc.log_partition(key, torus, 0.25),
        "Annealing, +-J": lambda: jaxmc.log_partition(key, glass, 0.3, method="anneal"),
        "Super": lambda: jaxmc.log_partition(key, paper, 0.02, method="super", epsilon=0.001),
        "Pseudo-likelihood": lambda: jaxmc.fit(key, glass, data).notes,
        "Likelihood": lambda: jaxmc.fit(key, glass, data, method="likelihood", l2=1.0).notes,
    }


def serve(tree: str, title: str, quick: str) -> None:
    """Run the work once for each line of input, and print its seconds. The first has the import."""
    sys.path.insert(0, tree)
    began = time.perf_counter()
    import jaxmc

    _ = jaxmc.sample
    assert Path(jaxmc.__file__).is_relative_to(tree)
    importing, call = time.perf_counter() - began, calls(quick == "True")[title]
    print("ready", flush=True)
    for _ in sys.stdin:
        began = time.perf_counter()
        call()
        print(importing + time.perf_counter() - began, flush=True)
        importing = 0.0


@contextlib.contextmanager
def timer(tree: Path, title: str, quick: bool) -> Iterator[Callable[[], float]]:
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-m",
        __spec__.name,
        "--serve",
        tree,
        title,
        str(quick),
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:

        def seconds() -> float:
            print(file=process.stdin, flush=True)
            return float(process.stdout.readline())

        process.stdout.readline()
        yield seconds


def compared(baseline: Path, title: str, quick: bool) -> dict[str, str]:
    with timer(baseline, title, quick) as old, timer(ROOT, title, quick) as new:
        (first_old, first_new), *later = [(old(), new()) for _ in range(2 if quick else 6)]
    ratios = [now / then for then, now in later]
    return {
        "Work": title,
        "First call then, s": f"{first_old:.2f}",
        "Now over then": f"{first_new / first_old:.2f}",
        "Later calls then, s": f"{statistics.median(then for then, _ in later):.3f}",
        "Now over then, median": f"{statistics.median(ratios):.2f}",
        "Range": f"{min(ratios):.2f} to {max(ratios):.2f}",
    }


@contextlib.contextmanager
def baseline_tree() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", BASELINE, "jaxmc"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for tree in (Path(folder), ROOT):
            compileall.compile_dir(tree / "jaxmc", quiet=1)  # As pip does when it installs.
        yield Path(folder)


def main() -> None:
    from experiments.command import parse_options, write_table

    options = parse_options(__doc__, has_rows=True)
    with baseline_tree() as baseline:
        titles = filter(options.wants, calls(options.quick))
        rows = (compared(baseline, title, options.quick) for title in titles)
        write_table(options.output / "regression.md", rows)


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1:2] == ["--serve"] else main()
