"""Time per iteration of loopy belief propagation on a 256x256 grid, beside PGMax if it is there.

PGMax asks for TensorFlow and Jupyter, which it does not need here, so install it with
`pip install --no-deps pgmax` and `pip install numba`. Without it, jaxmc runs alone.
"""

import importlib.util
import statistics
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxmc
from experiments.benchmarks.timing import timed
from experiments.command import Row, exit_if_any, parse_options, write_table

DAMPING = 0.5
LARGEST_DIFFERENCE = 1e-3
# Runs all its iterations, and returns each spin's chance of being up.
Solver = Callable[[], Any]


def with_jaxmc(couplings: np.ndarray, fields: np.ndarray, iterations: int) -> Solver:
    model = jaxmc.ising(fields.shape, couplings, fields)
    options = {"iterations": iterations, "damping": DAMPING, "tolerance": 0.0}

    def solve() -> Any:
        found = jaxmc.variational.belief_propagation(model, **options)
        assert found.iterations == iterations
        return np.asarray(found.probabilities)[..., 1]

    return solve


def with_pgmax(couplings: np.ndarray, fields: np.ndarray, iterations: int) -> Solver:
    # PGMax 0.6.1 asks for the platform by a name that JAX has since dropped.
    backend = types.SimpleNamespace(platform=jax.default_backend())
    jax.lib.xla_bridge = types.SimpleNamespace(get_backend=lambda: backend)
    from pgmax import fgraph, fgroup, infer, vgroup

    edges, tables = jaxmc.ising(fields.shape, couplings).factor_blocks()[1]
    spins = vgroup.NDVarArray(num_states=2, shape=(fields.size,))
    graph = fgraph.FactorGraph(variable_groups=spins)
    pairs = [[spins[one], spins[other]] for one, other in edges.tolist()]
    graph.add_factors(fgroup.PairwiseFactorGroup(pairs, log_potential_matrix=np.array(tables)))
    propagation = infer.build_inferer(graph.bp_state, backend="bp")
    start = propagation.init(evidence_updates={spins: fields.reshape(-1, 1) * [[-1, 1]]})

    @jax.jit
    def run(arrays: Any) -> Any:
        arrays = propagation.run(arrays, num_iters=iterations, damping=DAMPING, temperature=1.0)
        return jax.nn.softmax(propagation.get_beliefs(arrays)[spins])[:, 1]

    return lambda: np.asarray(run(start)).reshape(fields.shape)


def rows(side: int, iterations: int, rounds: int, failures: list[str]) -> Iterator[Row]:
    random = np.random.default_rng(0)
    problem = 0.3 * random.normal(size=(2, side, side)), random.normal(size=(side, side))
    builders = {"jaxmc": with_jaxmc}
    if importlib.util.find_spec("pgmax"):
        builders["PGMax"] = with_pgmax
    built = {name: timed(build, *problem, iterations) for name, build in builders.items()}
    first = {name: timed(solve) for name, (solve, _) in built.items()}
    times = [{name: timed(solve)[1] for name, (solve, _) in built.items()} for _ in range(rounds)]
    for name in builders:
        ratios = [each[name] / each["jaxmc"] for each in times]
        difference = np.abs(first[name][0] - first["jaxmc"][0]).max()
        if not difference < LARGEST_DIFFERENCE:
            failures.append(f"{name}'s beliefs differ by {difference:.2g}")
        each_iteration = statistics.median(each[name] for each in times) / iterations
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        yield {
            "Code": name,
            "Building, s": f"{built[name][1]:.3f}",
            "First call, s": f"{first[name][1]:.1f}",
            "Iteration, ms": f"{1000 * each_iteration:.2f}",
            "Over jaxmc": f"{statistics.median(ratios):.2f} ({spread})",
            "Largest difference": f"{difference:.1g}",
        }


def main() -> None:
    options, failures = parse_options(__doc__), []
    sizes = (8, 50, 1) if options.quick else (256, 200, 5)
    write_table(options.output / "propagation.md", rows(*sizes, failures))
    exit_if_any(failures)


if __name__ == "__main__":
    main()
