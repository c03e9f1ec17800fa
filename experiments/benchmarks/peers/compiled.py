"""The peers in C, C++ and Rust. Each makes Metropolis sweeps, except `packed_limit.c`."""

import multiprocessing
import subprocess
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import dimod
import numpy as np
import peapods
from dwave.samplers import SimulatedAnnealingSampler
from mcising._core import IsingSimulation

from experiments.benchmarks.race import Contestant, Work, mean_on_threads


def packed_limit(folder: Path) -> Contestant:
    """It always takes 32 chains of a 256x256 torus at beta 0.3 on each core, and times itself."""
    source, program = Path(__file__).with_name("packed_limit.c"), folder / "packed_limit"
    options = ["-O3", "-march=native", "-fopenmp", "-Wno-psabi"]
    subprocess.run(["cc", *options, source, "-lm", "-o", program], check=True)
    printed: list[float] = []

    def run() -> float:
        printed[:] = map(float, subprocess.check_output([program], text=True).split())
        return printed[1]

    return Contestant(run, 0, lambda: printed[0])


def process_pool(cores: int) -> Executor:
    return ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"))


def mcising_sampler(work: Work, pool: Executor) -> Contestant:
    """A uniform square torus. A simulation has one chain, so they are dealt to processes."""
    jobs = [(work.model.shape[0], work.beta, work.peer_sweeps, seed) for seed in range(work.chains)]
    return _contestant(work, lambda: float(np.mean(list(pool.map(_mcising_chain, jobs)))))


def _mcising_chain(job: tuple[int, float, int, int]) -> float:
    side, beta, sweeps, seed = job
    simulation = IsingSimulation(side, 1.0, 0.0, 0.0, 0.0, seed)
    simulation.sweep(sweeps, temperature=1 / beta)
    return simulation.energy()


def peapods_sampler(work: Work) -> Contestant:
    """A torus with no field. It spreads its temperatures over the cores by itself."""
    model: Any = work.model
    couplings = np.moveaxis(np.broadcast_to(model.coupling, model.structure.bond_shape), 0, -1)
    temperatures = np.full(work.chains, 1 / work.beta)
    system = peapods.Ising(model.shape, np.ascontiguousarray(couplings), temperatures)

    def run() -> float:
        with np.errstate(invalid="ignore"):  # The Binder cumulant of one sweep may be 0 / 0.
            system.sample(work.peer_sweeps, warmup_ratio=1 - 1 / work.peer_sweeps)
        return -float(np.mean(system.energies_avg))  # It reports the sum of J s s.

    return _contestant(work, run)


def dwave_sampler(work: Work, cores: int) -> Contestant:
    """Simulated annealing at one beta, for an Ising model with no field."""
    model: Any = work.model
    quadratic = (*model.structure.edge_list().T, -np.asarray(model.edge_couplings()))
    energy = dimod.BQM.from_numpy_vectors(np.zeros(model.size), quadratic, 0.0, "SPIN")
    schedule = {"beta_schedule_type": "custom", "beta_schedule": [work.beta] * work.peer_sweeps}
    reads = [len(part) for part in np.array_split(range(work.chains), min(cores, work.chains))]

    def energies(seed: int) -> np.ndarray:
        found = SimulatedAnnealingSampler().sample(
            energy, num_reads=reads[seed], seed=seed + 1, **schedule
        )
        return found.record.energy / model.size

    return _contestant(work, lambda: mean_on_threads(energies, list(range(len(reads)))))


def _contestant(work: Work, run: Any) -> Contestant:
    return Contestant(run, work.model.size * work.chains * work.peer_sweeps)
