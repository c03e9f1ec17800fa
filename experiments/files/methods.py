"""Every public model file with an answer: by default, and by each sampling method.

It fails if a default answer is off, if marginals are converged and wrong, or if an interval misses.
Cases run side by side, one for each core. `--quick` takes one small model, and needs no files.
"""

import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxmc
from experiments.command import Row, exit_if_any, parse_options, write_table
from experiments.files.cases import STAND_IN, Case, load_case, public_names
from jaxmc.runtime.sharding import usable_cores

MARGINAL_METHODS = ("auto", "gibbs", "tempering", "mc-sat", "cutset", "importance")
LOG_Z_METHODS = ("auto", "anneal", "importance")
QUICK_METHODS = ("auto", "importance")
DEFAULT_SECONDS, SAMPLER_SECONDS = 60, 15
DEFAULT_LOG_Z_ERROR, DEFAULT_MARGINAL_ERROR, CONVERGED_ERROR = 0.05, 0.01, 0.05
TOO_WIDE = ("linkage_16", "2bitcomp_5.cnf")
# The answers have 8 decimals, and the rows of a Bayesian network sum to 1 only within 1e-7.
ROUNDING = 1e-6


def timed(estimator: Callable[..., Any], case: Case, method: str) -> tuple[Any, str]:
    """The result, or the ValueError that refused, and the seconds as text."""
    seconds, began = DEFAULT_SECONDS if method == "auto" else SAMPLER_SECONDS, time.perf_counter()
    try:
        found = estimator(
            jax.random.key(0), case.model, case.beta, method=method, time_limit=seconds
        )
    except ValueError as refusal:
        found = refusal
    return found, f"{time.perf_counter() - began:.0f} s"


def marginal_cell(case: Case, method: str, failures: list[str]) -> str:
    found, seconds = timed(jaxmc.marginals, case, method)
    if isinstance(found, ValueError):
        impossible = "impossible" in str(found)
        if impossible != (case.log_z == -np.inf):
            failures.append(f"{case.name}, {method}: {found}")
        return "impossible" if impossible else "refused"
    error, is_default = case.largest_error(found), method == "auto"
    allowed = CONVERGED_ERROR if found.converged else np.inf
    if is_default and case.name not in TOO_WIDE:
        allowed = DEFAULT_MARGINAL_ERROR
    if error > allowed or (found.converged and case.log_z == -np.inf):
        failures.append(f"{case.name}, {method}: a marginal is off by {error:.3f}")
    verdict = "yes" if found.converged else "**no**"
    shown = "?" if np.isnan(error) else f"{error:.3f}"
    return f"{found.method + ' ' if is_default else ''}{shown}, {verdict}, {seconds}"


def log_z_cell(case: Case, method: str, failures: list[str]) -> str:
    found, seconds = timed(jaxmc.log_partition, case, method)
    if isinstance(found, ValueError):
        failures.append(f"{case.name}, {method}: {found}")
        return "refused"
    if not found.lower - ROUNDING <= case.log_z <= found.upper + ROUNDING:
        failures.append(f"{case.name}, {method}: [{found.lower}, {found.upper}] misses")
    if found.upper == -np.inf:
        return "impossible"
    error, is_default = found.log_z - case.log_z, method == "auto"
    if is_default and case.name not in TOO_WIDE and not abs(error) <= DEFAULT_LOG_Z_ERROR:
        failures.append(f"{case.name}: log Z is off by {error:.3f}")
    status = found.status
    if status == "bounded":
        status = f"**{found.lower - case.log_z:.2f} to {found.upper - case.log_z:.2f}**"
    return f"{found.method + ' ' if is_default else ''}{error:z.3f}, {status}, {seconds}"


def run_case(name: str) -> tuple[Row, Row, list[str]]:
    warnings.simplefilter("ignore", jaxmc.JaxmcWarning)  # The verdicts are in the table.
    case, failures = load_case(name), []

    def row(cell: Callable[..., str], methods: tuple[str, ...]) -> Row:
        chosen = QUICK_METHODS if name == STAND_IN else methods
        return {"Case": name} | {method: cell(case, method, failures) for method in chosen}

    return row(marginal_cell, MARGINAL_METHODS), row(log_z_cell, LOG_Z_METHODS), failures


def main() -> None:
    options, log_z_rows, failures = parse_options(__doc__), [], []
    names = [STAND_IN] if options.quick else public_names()

    def marginal_rows(pool: ProcessPoolExecutor) -> Iterator[Row]:
        for marginals, log_z, found in pool.map(run_case, names):
            log_z_rows.append(log_z)
            failures.extend(found)
            yield marginals

    # A process for each case lets go of its compiled programs.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(usable_cores(), context, max_tasks_per_child=1) as pool:
        try:
            write_table(options.output / "files-marginals.md", marginal_rows(pool))
        finally:
            write_table(options.output / "files-log-z.md", log_z_rows)
    exit_if_any(failures)


if __name__ == "__main__":
    main()
