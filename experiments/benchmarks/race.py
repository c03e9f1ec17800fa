"""Contestants that take turns on one piece of work, so that a noisy machine slows them all."""

import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:  # The processes of a peer import this module, and need no JAX.
    import jaxmc


class Work(NamedTuple):
    model: "jaxmc.Model"
    chains: int
    sweeps: int
    peer_sweeps: int
    """Fewer, since the peers are slower, but enough to reach equilibrium."""
    beta: float = 0.3


class Contestant(NamedTuple):
    run: Callable[[], float]
    """Returns a mean energy per variable."""
    updates: int
    own_clock: Callable[[], float] | None = None
    """The updates per ns of the last run, for a program that times itself."""


class Result(NamedTuple):
    speeds: list[float]
    """Updates per ns, in each round."""
    energy: float

    @property
    def speed(self) -> float:
        return statistics.median(self.speeds)


def race(builders: dict[str, Callable[[], Contestant]], rounds: int) -> dict[str, Result]:
    field = {name: build() for name, build in builders.items()}
    energies = {name: contestant.run() for name, contestant in field.items()}
    speeds: dict[str, list[float]] = {name: [] for name in field}
    for _ in range(rounds):
        for name, (run, updates, own_clock) in field.items():
            began = time.perf_counter()
            run()
            seconds = time.perf_counter() - began
            speeds[name].append(own_clock() if own_clock else updates / seconds / 1e9)
    return {name: Result(speeds[name], energy) for name, energy in energies.items()}


def mean_on_threads(function: Callable[[Any], Any], parts: list[Any]) -> float:
    with ThreadPoolExecutor(len(parts)) as pool:
        return float(np.mean(list(pool.map(lambda part: np.mean(function(part)), parts))))
