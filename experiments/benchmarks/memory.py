"""The time to build a large model, and peak memory against the number of sweeps."""

import argparse
import math
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxmc
from jaxmc.kernels.select import select_kernel


def peak_megabytes(side: int, chains: int, sweeps: int) -> tuple[float, float]:
    """The peak, and the size of the spins that the run returns."""
    model = jaxmc.ising((side, side))
    run = jaxmc.sample(jax.random.key(0), model, 0.3, chains=chains, sweeps=sweeps, warmup=0)
    spins = sum(leaf.nbytes for leaf in jax.tree.leaves(jax.block_until_ready(run).state.spins))
    return peak_so_far(), spins / 1e6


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
    jaxmc.ising(2)  # The first name that is used imports the rest.
    for name, build in builders.items():
        began = time.perf_counter()
        select_kernel(build())
        print(f"{side}x{side} {name}, with its kernel: {time.perf_counter() - began:.4f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    cases = [(16, 32, 1000), (16, 32, 1_000_000), (4096, 4, 10), (4096, 4, 1000), (4096, 32, 10)]
    cases.append((32768, 1, 10))
    least = math.inf
    # A peak never falls, so each case gets a process of its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for side, chains, sweeps in cases[:1] if quick else cases:
            peak, spins = pool.submit(peak_megabytes, side, chains, sweeps).result()
            least, line = min(least, peak), f"{chains} chains of {side}x{side}, {sweeps:,} sweeps"
            each = (peak - least - spins) * 1e6 / (chains * side**2)
            beside = f", or {each:.2f} bytes a spin beside the smallest run and the spins returned"
            print(f"{line}: peak {peak:.0f} MB{beside * (side > 16)}")
    print_build_times(64 if quick else 4096)


if __name__ == "__main__":
    main()
