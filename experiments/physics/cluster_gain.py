"""Effective samples of |m| per second at the critical point: clusters against the checkerboard."""

import math
import time
from typing import Any, NamedTuple

import jax

import jaxmc
from experiments.command import Row, exit_if_any, parse_options, write_table
from jaxmc.kernels.swendsen_wang import SwendsenWang
from jaxmc.support.table import with_error

CRITICAL = math.log(1 + math.sqrt(2)) / 2
CHAINS, WARMUP = 32, 200
LEAST_GAIN = 5
# A shorter chain underestimates its own correlation time, and flatters its kernel.
FEWEST_SAMPLES_PER_CHAIN = 50
MOST_ERRORS_APART = 4
# The quick run times too little to judge, so it is held to samples per sweep instead.
LEAST_QUICK_GAIN_PER_SWEEP = 15


class Size(NamedTuple):
    side: int
    cluster_sweeps: int
    checkerboard_sweeps: int


FULL, QUICK = Size(128, 2000, 400_000), Size(32, 1000, 30_000)


class Timed(NamedTuple):
    name: str
    run: jaxmc.Run
    seconds: float
    cpu_seconds: float

    @property
    def samples(self) -> float:
        """Of |m| alone: its variance over its squared error."""
        variance = self.run.susceptibility / (CRITICAL * self.run.spins[0].size)
        return float(variance / self.run.abs_magnetization_error**2)

    @property
    def sweeps_per_sample(self) -> float:
        return CHAINS * int(self.run.sweeps) / self.samples

    @property
    def rate(self) -> float:
        """Per second of processor time, which other programs disturb less than the clock."""
        return self.samples / self.cpu_seconds

    def row(self, baseline: "Timed") -> Row:
        run = self.run
        return {
            "Kernel": self.name,
            "Sweeps": f"{int(run.sweeps):,}",
            "Mean abs m": with_error(
                float(run.abs_magnetization), float(run.abs_magnetization_error)
            ),
            "ESS": f"{self.samples:.0f}",
            "Sweeps per sample": f"{self.sweeps_per_sample:.1f}",
            "CPU ns per update": f"{1e9 * self.cpu_seconds / run.spins.size / int(run.sweeps):.2f}",
            "ESS per second": f"{self.samples / self.seconds:.1f}",
            "ESS per CPU second": f"{self.rate:.1f}",
            "Gain": f"{self.rate / baseline.rate:.1f}",
        }


def timed(name: str, seed: int, model: Any, kernel: Any, start: Any, sweeps: int) -> Timed:
    """A first run compiles and warms up. Only its continuation is timed."""
    key, options = jax.random.key(seed), {"beta": CRITICAL, "chains": CHAINS, "kernel": kernel}
    warm = jaxmc.sample(key, model, start=start, sweeps=WARMUP, warmup=0, **options)
    jax.block_until_ready(warm)
    clock, cpu_clock = time.perf_counter(), time.process_time()
    run = jax.block_until_ready(
        jaxmc.sample(key, model, start=warm.state, sweeps=sweeps, **options)
    )
    return Timed(name, run, time.perf_counter() - clock, time.process_time() - cpu_clock)


def shortfalls(cluster: Timed, checkerboard: Timed, quick: bool) -> list[str]:
    failures = [
        f"{each.name} has only {each.samples / CHAINS:.0f} effective samples in a chain"
        for each in (cluster, checkerboard)
        if not each.samples >= FEWEST_SAMPLES_PER_CHAIN * CHAINS
    ]
    gap = abs(cluster.run.abs_magnetization - checkerboard.run.abs_magnetization)
    error = math.hypot(
        cluster.run.abs_magnetization_error, checkerboard.run.abs_magnetization_error
    )
    if not gap <= MOST_ERRORS_APART * error:
        failures.append(f"the kernels' mean |m| differ by {gap / error:.1f} errors")
    per_sweep = checkerboard.sweeps_per_sample / cluster.sweeps_per_sample
    if quick and not per_sweep >= LEAST_QUICK_GAIN_PER_SWEEP:
        failures.append(f"a gain of {per_sweep:.1f} per sweep, under {LEAST_QUICK_GAIN_PER_SWEEP}")
    if not quick and not cluster.rate >= LEAST_GAIN * checkerboard.rate:
        failures.append(f"a gain of {cluster.rate / checkerboard.rate:.1f}, under {LEAST_GAIN}")
    return failures


def main() -> None:
    options = parse_options(__doc__)
    size = QUICK if options.quick else FULL
    model = jaxmc.ising((size.side, size.side))
    cluster = timed("Swendsen-Wang", 0, model, SwendsenWang, "cold", size.cluster_sweeps)
    # The checkerboard starts in equilibrium, so that its long warm-up is not held against it.
    start = cluster.run.spins
    checkerboard = timed("Checkerboard", 1, model, "gibbs", start, size.checkerboard_sweeps)
    rows = (each.row(checkerboard) for each in (checkerboard, cluster))
    write_table(options.output / "cluster-gain.md", rows)
    exit_if_any(shortfalls(cluster, checkerboard, options.quick))


if __name__ == "__main__":
    main()
