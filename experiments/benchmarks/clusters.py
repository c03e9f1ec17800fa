"""Seconds for each independent sample of the critical Ising torus, by each code's cluster moves.

It fails if a mean energy differs from Kaufman's or, at full size, if a peer is ahead. It needs the
`benchmark` extra.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import peapods
from jaxtyping import Float
from mcising._core import IsingSimulation

import jaxmc
from experiments.benchmarks.race import Contestant, race
from experiments.benchmarks.timing import timed
from experiments.command import Row, exit_if_any, parse_options, write_table
from jaxmc.runtime.sharding import usable_cores
from jaxmc.sampling.observables import TraceObserver
from jaxmc.support.table import with_error

CRITICAL = math.log(1 + math.sqrt(2)) / 2
SIDE, QUICK_SIDE = 256, 32
WARMUP = 100
WINDOW_IN_TIMES = 6
MOST_ERRORS_APART = 5
# Four of Wolff's clusters cover the full lattice about once. Measuring after each would waste time.
WOLFF_CLUSTERS_PER_STEP = 4

Series = Float[np.ndarray, "2 chains steps"]
"""The energy and the magnetisation for each site, after each step."""


class Sampler(abc.ABC):
    """One code's chains, on all cores. Each call goes on from the last."""

    chains: int

    @abc.abstractmethod
    def series(self, steps: int) -> Series: ...

    def advance(self, steps: int) -> float:
        """Run as a user would, measuring every step, and give the mean energy."""
        return float(self.series(steps)[0].mean())

    def warm_up(self) -> None:
        self.advance(WARMUP)


class Jaxmc(Sampler):
    chains = 32

    def __init__(self, side: int) -> None:
        self._key, self._model = jax.random.key(0), jaxmc.ising((side, side))
        self._spins = np.ones((self.chains, side, side), np.int8)

    def advance(self, steps: int) -> float:
        return float(self._sample(steps, {}).energy)

    def series(self, steps: int) -> Series:
        observer = TraceObserver(self._model.size, stride=1, points=steps)
        trace = self._sample(steps, {"trace": observer}).observed["trace"]
        return np.array([trace.energy, trace.magnetization], float)

    def _sample(self, steps: int, observers: dict[str, jaxmc.Observer]) -> jaxmc.Run:
        self._key, key = jax.random.split(self._key)
        options = {"sweeps": steps, "warmup": 0, "start": self._spins, "observers": observers}
        run = jaxmc.sample(key, self._model, CRITICAL, kernel="cluster", **options)
        self._spins = np.asarray(run.spins)
        return run


class Mcising(Sampler):
    """A simulation has one chain and releases the GIL, so each core gets one."""

    def __init__(self, algorithm: str, side: int) -> None:
        self.chains = usable_cores()
        self._interval = WOLFF_CLUSTERS_PER_STEP if algorithm == "wolff" else 1
        self._simulations = [
            IsingSimulation(side, 1.0, 0.0, 0.0, 0.0, seed, algorithm)
            for seed in range(self.chains)
        ]
        for simulation in self._simulations:  # Wolff's clusters would stay small from a hot start.
            simulation.set_spins(np.ones(side**2, np.int8))

    def series(self, steps: int) -> Series:
        def run(simulation: IsingSimulation) -> list[np.ndarray]:
            found = simulation.production_sweeps(
                steps, self._interval, temperature=1 / CRITICAL, store_configs=False
            )
            return [found["energies"], found["magnetizations"]]

        with ThreadPoolExecutor(self.chains) as pool:
            return np.stack(list(pool.map(run, self._simulations)), axis=1)


class Peapods(Sampler):
    """A step is a cluster update and a Metropolis sweep, which it cannot leave out.

    It spreads its chains over the cores, and several on each even out the sizes of the clusters.
    """

    def __init__(self, algorithm: str, side: int) -> None:
        self.chains, self._algorithm = 4 * usable_cores(), algorithm
        self._system = peapods.Ising((side, side), temperatures=np.full(self.chains, 1 / CRITICAL))

    def advance(self, steps: int) -> float:
        return float(self._means(steps, self._algorithm)[0].mean())

    def series(self, steps: int) -> Series:
        return np.stack([self._means(1, self._algorithm) for _ in range(steps)], axis=-1)

    def warm_up(self) -> None:
        self._means(WARMUP, "sw")  # It starts hot, where Wolff's clusters are small.

    def _means(self, steps: int, algorithm: str) -> Float[np.ndarray, "2 chains"]:
        with np.errstate(invalid="ignore"):  # The Binder cumulant of one step may be 0 / 0.
            found = self._system.sample(
                steps, cluster_update_interval=1, cluster_mode=algorithm, warmup_ratio=0
            )
        return np.stack([-found["energies"], found["mags"]])  # It reports the sum of J s s.


class Entry(NamedTuple):
    """The steps are those of all chains together, for each core."""

    code: str
    algorithm: str
    build: Callable[[int], Sampler]
    recorded_steps: int
    timed_steps: int


ENTRIES = [
    Entry("jaxmc", "Swendsen-Wang", Jaxmc, 16_000, 2400),
    Entry("mcising", "Swendsen-Wang", functools.partial(Mcising, "swendsen_wang"), 2000, 300),
    Entry("mcising", "Wolff", functools.partial(Mcising, "wolff"), 6000, 500),
    Entry("peapods", "Swendsen-Wang", functools.partial(Peapods, "sw"), 800, 100),
    Entry("peapods", "Wolff", functools.partial(Peapods, "wolff"), 3000, 300),
]


class Estimate(NamedTuple):
    value: float
    error: float


class Result(NamedTuple):
    code: str
    algorithm: str
    updates_per_ns: float
    """A step counts as one update of each site."""
    tau: Estimate
    """In steps: the longer integrated autocorrelation time of the energy and of |m|."""
    seconds_per_sample: float
    first_call_seconds: float
    """Building, and what the first call took beyond a later one: mostly compilation."""
    energy: Estimate
    exact_energy: float


def autocorrelation_time(series: Float[np.ndarray, "chains steps"]) -> Estimate:
    """Sum 1/2 + rho(1) + ... + rho(W), up to the first W >= 6 tau (Madras and Sokal, 1988)."""
    steps = series.shape[1]
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * steps)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:steps] / np.arange(steps, 0, -1)
    times = np.cumsum(covariance / covariance[0]) - 0.5
    window = np.flatnonzero(np.arange(steps) >= WINDOW_IN_TIMES * times)[0]
    return Estimate(times[window], times[window] * math.sqrt((4 * window + 2) / series.size))


def started(entry: Entry, side: int) -> tuple[Sampler, float]:
    """Build a sampler, and time its first call."""
    sampler, building = timed(entry.build, side)
    first, later = (timed(sampler.advance, 10)[1] for _ in range(2))
    return sampler, max(building + first - later, 0.0)


def compare(quick: bool) -> list[Result]:
    """Measure every algorithm of every code. They take turns to be timed."""
    side = QUICK_SIDE if quick else SIDE
    exact = float(jaxmc.exact.ising_torus((side, side), CRITICAL).energy)
    first_calls, series, contestants = [], [], {}
    for entry in ENTRIES:
        sampler, seconds = started(entry, side)
        recorded, steps = (
            math.ceil(each * usable_cores() / sampler.chains)
            for each in (entry.recorded_steps, entry.timed_steps)
        )
        sampler.warm_up()
        first_calls.append(seconds)
        series.append(sampler.series(recorded))
        run, updates = functools.partial(sampler.advance, steps), side**2 * sampler.chains * steps
        contestants[f"{entry.code}/{entry.algorithm}"] = functools.partial(Contestant, run, updates)
    timings = race(contestants, rounds=1 if quick else 3).values()

    results = []
    for entry, timing, first_call, (energy, magnetization) in zip(
        ENTRIES, timings, first_calls, series, strict=True
    ):
        of_energy = autocorrelation_time(energy)
        tau = max(of_energy, autocorrelation_time(np.abs(magnetization)))
        mean = Estimate(energy.mean(), energy.std() * math.sqrt(2 * of_energy.value / energy.size))
        seconds = 2 * tau.value * side**2 / timing.speed / 1e9
        results.append(Result(*entry[:2], timing.speed, tau, seconds, first_call, mean, exact))
    return results


def at_their_best(results: list[Result]) -> dict[str, Result]:
    """Keep each code's better algorithm."""
    return {
        code: min(
            (each for each in results if each.code == code), key=lambda r: r.seconds_per_sample
        )
        for code in dict.fromkeys(each.code for each in results)
    }


def failures(results: list[Result], quick: bool) -> list[str]:
    found, ours = [], at_their_best(results)["jaxmc"]
    for result in results:
        name, energy = f"{result.code} by {result.algorithm}", result.energy
        if not abs(energy.value - result.exact_energy) <= MOST_ERRORS_APART * energy.error:
            found.append(f"{name} has the energy {with_error(*energy)}, not {result.exact_energy}")
        if not quick and result.seconds_per_sample < ours.seconds_per_sample:
            found.append(f"{name} is ahead of jaxmc")
    return found


def table_rows(results: list[Result]) -> Iterator[Row]:
    ours = at_their_best(results)["jaxmc"]
    for result in results:
        yield {
            "Code": result.code,
            "Algorithm": result.algorithm,
            "Updates per ns": f"{result.updates_per_ns:.3g}",
            "Autocorrelation time": with_error(*result.tau),
            "ms for each sample": f"{1000 * result.seconds_per_sample:.3g}",
            "Over jaxmc's": f"{result.seconds_per_sample / ours.seconds_per_sample:.2g}",
            "Energy": with_error(*result.energy),
            "First call, s": f"{result.first_call_seconds:.1f}",
        }


def main() -> None:
    options = parse_options(__doc__)
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {usable_cores()} cores")
    results = compare(options.quick)
    write_table(options.output / "clusters.md", table_rows(results))
    print(f"\nThe exact energy is {results[0].exact_energy:.5f}.")
    exit_if_any(failures(results, options.quick))


if __name__ == "__main__":
    main()
