"""The rows of the speed table: a model, a batch of chains, and whom jaxmc is compared with."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxmc
from experiments.benchmarks.race import Contestant, Work
from experiments.files.cases import DATA

WARMUP = 40


class Event(NamedTuple):
    title: str
    work: Work
    peers: tuple[str, ...] = ()
    baseline: tuple[str, Work] | None = None
    """Other work, which jaxmc does in turn with this."""
    is_mapped: bool = False


def jaxmc_sampler(work: Work, runs: list[jaxmc.Run]) -> Contestant:
    """Every sweep is measured, and building the kernel and the summary is timed too."""

    def run() -> float:
        lengths = {"chains": work.chains, "sweeps": work.sweeps - WARMUP, "warmup": WARMUP}
        runs[:] = [jaxmc.sample(jax.random.key(0), work.model, work.beta, **lengths)]
        return float(runs[0].energy)

    return Contestant(run, work.model.size * work.chains * work.sweeps)


def mapped_sampler(work: Work) -> Contestant:
    """One chain at each of as many betas, up to the work's own."""
    keys = jax.random.split(jax.random.key(0), work.chains)
    betas = np.linspace(work.beta / 2, work.beta, work.chains)

    def energy(key: jax.Array, beta: jax.Array) -> jax.Array:
        return jaxmc.sample(key, work.model, beta, chains=1, sweeps=work.sweeps, warmup=0).energy

    updates = work.model.size * work.chains * work.sweeps
    return Contestant(lambda: float(jax.vmap(energy)(keys, betas)[-1]), updates)


def regular_graph(size: int) -> jaxmc.Model:
    """Three random cycles through all spins, with Gaussian couplings."""
    random = np.random.default_rng(0)
    cycles = [random.permutation(size) for _ in range(3)]
    edges = np.concatenate([np.stack([cycle, np.roll(cycle, 1)], axis=1) for cycle in cycles])
    return jaxmc.ising_graph(edges, random.normal(size=len(edges)))


def power_law_graph(size: int) -> jaxmc.Model:
    """As many edges as `regular_graph`, and a share of degree d that falls as d^-2.5."""
    random, weights = np.random.default_rng(0), np.arange(1, size + 1) ** (-2 / 3)
    edges = random.choice(size, (4 * size, 2), p=weights / weights.sum())
    edges = edges[edges[:, 0] != edges[:, 1]][: 3 * size]
    return jaxmc.ising_graph(edges, random.normal(size=len(edges)), size=size)


def boltzmann_machine(visible: int, hidden: int) -> jaxmc.Model:
    edges = np.array(list(itertools.product(range(visible), range(visible, visible + hidden))))
    return jaxmc.ising_graph(edges, np.random.default_rng(0).normal(0, 0.05, len(edges)))


def quick_events() -> Iterator[Event]:
    torus = Work(jaxmc.ising((16, 16)), 32, 100, 40)
    yield Event("Ising 16x16", torus, ("C", "THRML", "mcising", "peapods", "dwave-samplers"))
    yield Event("vmap over betas", torus, baseline=("the first row", torus), is_mapped=True)
    yield Event("Potts 8x8", Work(jaxmc.potts((8, 8)), 32, 100, 40), ("THRML",))


def events() -> Iterator[Event]:
    torus, key = Work(jaxmc.ising((256, 256)), 32, 2000, 40), jax.random.key(0)
    first = "the first row", torus
    everyone = ("C", "THRML", "mcising", "peapods", "dwave-samplers")
    yield Event("Ising 256x256, 32 chains", torus, everyone)
    large = Work(jaxmc.ising((4096, 4096)), 1, 300, 30)
    yield Event("Ising 4096x4096, 1 chain", large, ("C", "mcising"))
    yield Event("vmap over 32 betas of 256x256", torus, baseline=first, is_mapped=True)
    for title, model, beta in [
        ("100x100", jaxmc.ising((100, 100)), 0.3),
        ("256x256 with a field", jaxmc.ising((256, 256), field=0.1), 0.3),
        ("256x256, +-J", jaxmc.spin_glass(key, (256, 256)), 0.3),
        ("64x64x64", jaxmc.ising((64, 64, 64)), 0.15),
    ]:
        sweeps = round(torus.sweeps * 256**2 // model.size, -1)
        yield Event(title, Work(model, 32, sweeps, 0, beta), baseline=first)
    for title, model in [
        ("256x256, open edges", jaxmc.ising((256, 256), periodic=False)),
        ("256x256, one observed spin", jaxmc.ising((256, 256), evidence={0: 1})),
        ("255x255", jaxmc.ising((255, 255))),
    ]:
        yield Event(title, Work(model, 32, 300, 0), baseline=first)
    gaussian = jaxmc.spin_glass(key, (256, 256), "gaussian")
    yield Event("256x256, Gaussian couplings", Work(gaussian, 32, 300, 30), ("THRML", "peapods"))
    yield Event("256x256, 3-state Potts", Work(jaxmc.potts((256, 256)), 32, 300, 12), ("THRML",))
    graph = Work(regular_graph(10**4), 64, 1000, 100)
    yield Event("Degree-6 graph, 10^4 spins, 64 chains", graph, ("THRML", "dwave-samplers"))
    dense = Work(boltzmann_machine(784, 500), 256, 200, 10)
    yield Event("Bipartite 784 x 500, 256 chains", dense, ("THRML",))
    hubs, even = (Work(build(10**5), 64, 80, 0) for build in (power_law_graph, regular_graph))
    yield Event("Power-law graph, 10^5 spins, 64 chains", hubs, baseline=("degree 6", even))
    for name in ("CSP_12", "ObjectDetection_74") if DATA.is_dir() else ():
        model = jaxmc.load(DATA / "uai" / f"{name}.uai")
        yield Event(f"{name}, 256 chains", Work(model, 256, 300, 150, 1.0), ("THRML",))
