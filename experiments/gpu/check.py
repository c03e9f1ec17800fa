"""Compile the inner loop of every verb on every kernel for an A100, and hold each to its budget.

Each verb is called as a user would, up to the point where it would run that loop. `make gpu-check`
installs what this needs.
"""

import contextlib
import functools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax

from experiments.command import Row, exit_if_any, parse_options, write_table
from experiments.gpu.a100 import Program, compile_for_a100

# Three blocks, so that the loop over blocks and that over sweeps are told apart by their lengths.
BLOCKS = 3
MOST_SHARE_OF_COMPILE_TIME = 0.5


class _Reached(BaseException):
    pass


def inner_loop(call: Callable[[], object], process_type: type) -> tuple[object, object]:
    """Find the first process of this type that a call runs, and the state of one shard."""
    from jaxmc.runtime.loop import Driver, ShardedDriver

    advance, found = Driver.advance, []

    def stop_or_advance(driver: Driver, *arguments: object, **options: object) -> None:
        if not isinstance(driver.process, process_type):
            return advance(driver, *arguments, **options)
        state = driver.state
        if isinstance(driver, ShardedDriver):
            state = jax.eval_shape(lambda stack: jax.tree.map(lambda x: x[0], stack), state[0])
        found.extend([driver.process, state])
        raise _Reached

    # What the call would compile for this CPU ahead of the loop is never needed.
    with (
        mock.patch.object(Driver, "advance", stop_or_advance),
        mock.patch("jaxmc.sampling.sampler._run_on_host", lambda _, driver, __: driver.advance(1)),
        contextlib.suppress(_Reached),
    ):
        call()
    process, state = found
    return process, state


def measure(title: str) -> tuple[Row, list[str]]:
    """Compile one case, and list the ways in which it is over its budget."""
    from experiments.gpu.cases import cases
    from jaxmc.runtime.loop import BLOCK_LENGTH, run_sweeps
    from jaxmc.support.platforms import building_for

    case = cases()[title]
    with building_for("gpu"):
        process, state = inner_loop(case.call, case.process)
        budget, began = case.budget(process), time.process_time()
        compiled = compile_for_a100(
            lambda process, state: run_sweeps(process, BLOCKS * BLOCK_LENGTH, state), process, state
        )
    seconds, program = time.process_time() - began, Program(compiled.as_text())
    # An optimiser's steps run in one plain loop, with no blocks.
    sweep, block = program.loop(BLOCKS * BLOCK_LENGTH), None
    if sweep is None:
        sweep, block = program.loop(BLOCK_LENGTH), program.loop(BLOCKS)
    row = {
        "Loop": title,
        "Launches": str(sweep.launches),
        "Budget": str(budget.launches),
        "Copies": str(len(sweep.copies)),
        "Waits": str(sweep.waits),
        "More for a block": str(block.launches - BLOCK_LENGTH * sweep.launches) if block else "",
        "MB moved": f"{sweep.moved / 1e6:.3g}",
        "Temporary MB": f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.3g}",
        "Compiling, s": f"{seconds:.1f}",
    }
    limits = {
        "launches": (sweep.launches, budget.launches),
        "copies": (len(sweep.copies), budget.copies),
        "waits for the host": (sweep.waits, budget.waits),
    }
    return row, [
        f"{title}: {n} {what}, over {most}" for what, (n, most) in limits.items() if n > most
    ]


def seconds_to_compile_the_torus(tree: Path) -> float:
    """Time a whole traced `sample` of the jaxmc in this tree, in a process that has no other."""
    sys.path.insert(0, str(tree))
    import jaxmc

    assert Path(jaxmc.__file__).is_relative_to(tree)
    model, key, began = jaxmc.ising((1024, 1024)), jax.random.key(0), time.perf_counter()
    compile_for_a100(lambda key: jaxmc.sample(key, model, 0.4).energy, key)
    return time.perf_counter() - began


def compare_compile_times() -> list[str]:
    from experiments.benchmarks.regression import ROOT, baseline_tree

    with baseline_tree() as baseline, new_processes(1, max_tasks_per_child=1) as pool:
        then, now = pool.map(seconds_to_compile_the_torus, [baseline, ROOT])
    line = f"The 1024x1024 torus compiles in {now:.1f} s, {now / then:.2f} of the baseline's time"
    print(f"\n{line}")
    return [line] * (now > MOST_SHARE_OF_COMPILE_TIME * then)


new_processes = functools.partial(
    ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")
)


def main() -> None:
    from experiments.gpu.cases import cases
    from jaxmc.runtime.sharding import usable_cores

    options, failures = parse_options(__doc__, has_rows=True), []
    titles = list(filter(options.wants, cases()))[: 1 if options.quick else None]

    def rows() -> Iterator[Row]:
        with new_processes(usable_cores()) as pool:
            for row, excesses in pool.map(measure, titles):
                failures.extend(excesses)
                yield row

    write_table(options.output / "gpu.md", rows())
    exit_if_any(failures + (compare_compile_times() if options.wants("compile time") else []))


if __name__ == "__main__":
    main()
