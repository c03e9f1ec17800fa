"""Spin updates per nanosecond through `jaxmc.sample`, beside hand-vectorised C and THRML.

Rivals take turns within one run, so that a noisy machine slows both. Needs a C compiler with
OpenMP, and the `experiments` extra.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxmc
from experiments.benchmarks.thrml_sampler import thrml_sampler
from jaxmc.sampling.host import usable_cores

BETA = 0.3
# A contestant returns its updates per nanosecond, and the energy per spin that it found.
Contestant = Callable[[], tuple[float, float]]


def timed(run: Callable[[], float], updates: int) -> Contestant:
    def contestant() -> tuple[float, float]:
        began = time.perf_counter()
        energy = run()
        return updates / (time.perf_counter() - began) / 1e9, energy

    return contestant


def jaxmc_sampler(model: jaxmc.Model, chains: int, sweeps: int) -> Contestant:
    """Every sweep is measured, and building the kernel and the summary is timed too."""

    def run() -> float:
        key = jax.random.key(0)
        return float(jaxmc.sample(key, model, BETA, chains=chains, sweeps=sweeps, warmup=0).energy)

    return timed(run, model.size * chains * sweeps)


def packed_limit(folder: Path) -> Contestant:
    source, program = Path(__file__).with_name("packed_limit.c"), folder / "packed_limit"
    options = ["-O3", "-march=native", "-fopenmp"]
    subprocess.run(["cc", *options, source, "-lm", "-o", program], check=True)

    def contestant() -> tuple[float, float]:
        speed, energy = subprocess.check_output([program], text=True).split()
        return float(speed), float(energy)

    return contestant


def random_regular_graph(size: int, degree: int) -> jaxmc.Model:
    """A union of random cycles through all spins, with Gaussian couplings."""
    random = np.random.default_rng(0)
    cycles = [random.permutation(size) for _ in range(degree // 2)]
    edges = np.concatenate([np.stack([cycle, np.roll(cycle, 1)], axis=1) for cycle in cycles])
    return jaxmc.ising_graph(edges, random.normal(size=len(edges)))


def race(title: str, ours: Contestant, rivals: dict[str, Contestant], rounds: int) -> None:
    field = {"jaxmc": ours, **rivals}
    for contestant in field.values():
        contestant()
    results = [{name: contestant() for name, contestant in field.items()} for _ in range(rounds)]
    print(f"\n{title}\n{'':22}{'updates/ns':>11}{'energy':>9}   jaxmc / this: median (range)")
    for name in field:
        speed = statistics.median(result[name][0] for result in results)
        ratios = [result["jaxmc"][0] / result[name][0] for result in results]
        spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"{name:22}{speed:11.3f}{results[0][name][1]:9.4f}   {spread * (name in rivals)}")


def other_kernels(side: int, sweeps: int) -> dict[str, Contestant]:
    couplings = np.random.default_rng(0).normal(size=(2, side, side))
    models = {
        "open edges": jaxmc.ising((side, side), periodic=False),
        "one observed spin": jaxmc.ising((side, side), evidence={0: 1}),
        "Gaussian couplings": jaxmc.ising((side, side), couplings),
        "odd sides": jaxmc.ising((side - 1, side - 1)),
        "3-state Potts": jaxmc.potts((side, side)),
    }
    return {name: jaxmc_sampler(model, 32, sweeps) for name, model in models.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    rounds, sweeps = (1, 10) if quick else (7, 1000)
    cores = usable_cores()
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {cores} cores")

    torus = jaxmc_sampler(jaxmc.ising((256, 256)), 32, 4 * sweeps)
    with tempfile.TemporaryDirectory() as folder:
        rivals = {"packed_limit.c": packed_limit(Path(folder))}
        race("32 chains of a 256x256 torus", torus, rivals, rounds)

    graph = random_regular_graph(10_000, degree=6)
    rivals = {
        f"THRML, {threads} thread{'s' * (threads > 1)}": timed(
            thrml_sampler(graph, BETA, 64, sweeps // 5, threads), graph.size * 64 * (sweeps // 5)
        )
        for threads in sorted({1, min(cores, 2)})
    }
    ours = jaxmc_sampler(graph, 64, sweeps)
    race("64 chains of a degree-6 graph of 10,000 spins", ours, rivals, rounds)
    if not quick:
        race("32 chains of other 256x256 lattices", torus, other_kernels(256, 200), rounds=3)


if __name__ == "__main__":
    main()
