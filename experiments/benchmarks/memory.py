"""The time to build a large model, and peak memory against the number of sweeps."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxmc
from jaxmc.kernels.select import select_kernel


def peak_megabytes(side: int, chains: int, sweeps: int) -> float:
    model = jaxmc.ising((side, side))
    float(
        jaxmc.sample(jax.random.key(0), model, 0.3, chains=chains, sweeps=sweeps, warmup=0).energy
    )
    return peak_so_far()


def peak_so_far() -> float:
    """In megabytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def print_build_times(side: int) -> None:
    couplings = np.random.default_rng(0).normal(size=(2, side, side))
    builders = {
        "uniform Ising": lambda: jaxmc.ising((side, side)),
        "Potts": lambda: jaxmc.potts((side, side)),
        "Ising with a coupling for each bond": lambda: jaxmc.ising((side, side), couplings),
    }
    for name, build in builders.items():
        began = time.perf_counter()
        select_kernel(build())
        print(f"{side}x{side} {name}, with its kernel: {time.perf_counter() - began:.4f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    cases = [(4096, 4, 10), (4096, 4, 1000), (16, 32, 1000), (16, 32, 1_000_000)]
    cases.append((32768, 1, 10))
    # A peak never falls, so each case gets a process of its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for side, chains, sweeps in cases[2:3] if quick else cases:
            peak = pool.submit(peak_megabytes, side, chains, sweeps).result()
            print(f"{chains} chains of {side}x{side}, {sweeps:,} sweeps: peak {peak:.0f} MB")
    print_build_times(64 if quick else 4096)


if __name__ == "__main__":
    main()
