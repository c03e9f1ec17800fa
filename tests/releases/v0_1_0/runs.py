"""The calls that wrote the stored checkpoints. Each kind of model and each kernel has one."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc


class OneFlip(jaxmc.Kernel):
    """Proposes to flip one spin."""

    def sweep(self, keys, parameters, spins):
        model, betas = parameters

        def step(key, beta, old):
            where, whether = jax.random.split(key)
            site = jax.random.randint(where, (), 0, model.size)
            new = old.ravel().at[site].multiply(-1).reshape(old.shape)
            gain = beta * (model.energy(old) - model.energy(new))
            return jnp.where(jnp.log(jax.random.uniform(whether)) < gain, new, old)

        return jax.vmap(step)(keys, betas, spins)


class Extremes(NamedTuple):
    highest: jax.Array
    lowest: jax.Array


class Census(jaxmc.Observer):
    """Counts sweeps and keeps the extreme energies, in a carry of nested containers."""

    step: int = jaxmc.static(default=1)

    def init(self, snapshot):
        return {"count": jnp.int32(0), "range": [Extremes(snapshot.energy, snapshot.energy)]}

    def update(self, carry, snapshot):
        (old,), energy = carry["range"], snapshot.energy
        new = Extremes(jnp.maximum(old.highest, energy), jnp.minimum(old.lowest, energy))
        return {"count": carry["count"] + self.step, "range": [new]}


def corner(spins):
    return spins[0, 0]


def pairs(spins):
    return {"along": spins[0, 0] * spins[0, 1], "across": (spins[0, :2] * spins[1, :2],)}


def _square():
    return jaxmc.ising((4, 4), field=0.1)


def _glasses():
    return jaxmc.spin_glass(jax.random.key(1), (4, 4), realizations=2)


def _bipartite():
    edges = list(itertools.product(range(12), range(12, 98)))
    return jaxmc.ising_graph(edges, (np.arange(len(edges)) % 7 - 3) / 16, 0.125)


def _smokers():
    program = """
        person = {Anna, Bob, Chris}
        Smokes(person)
        Cancer(person)
        Friends(person, person)
        1.5 Smokes(x) => Cancer(x)
        1.1 Friends(x, y) => (Smokes(x) <=> Smokes(y))
    """
    facts = ["Friends(Anna, Bob)", "!Cancer(Chris)"]
    return jaxmc.markov_logic(program, evidence=facts, closed_world=["Friends"])


def _hard_formulas():
    return jaxmc.markov_logic("""
        thing = {A, B}
        kind = {X, Y, Z}
        Left(thing)
        Right(thing)
        Is(thing, kind!)
        Left(t) <=> Right(t).
        0.75 Left(t) ^ Is(t, X)
    """)


def _tables():
    factors = [((0, 1), np.arange(6).reshape(2, 3) / 4), ((2, 1), np.eye(3)), ((2,), [0, 1, -1])]
    return jaxmc.factor_graph([2, 3, 3], factors)


def _network():
    tables = {"A": [0.75, 0.25], "B": [[0.5, 0.5], [0.125, 0.875]], "C": [[0.25, 0.75], [0.5, 0.5]]}
    return jaxmc.bayesian_network(tables, {"B": ["A"], "C": ["B"]}, evidence={"C": "1"})


_KITE = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4)]
_OBSERVERS = {
    "staggered": "staggered_magnetization",
    "correlation": "correlation",
    "overlap": "overlap",
    "lowest": "lowest_energy",
    "corner": corner,
    "pairs": pairs,
    "census": Census(),
}

# Each has a function that builds the model, and the options that differ from `sample`'s below.
FINISHED = {
    "gibbs_packed_observers": (_square, {"chains": 2, "thin": 50, "observers": _OBSERVERS}),
    "gibbs_lattice": (
        lambda: jaxmc.potts((3, 3), field=0.25, periodic=(True, False), evidence={(1, 1): 2}),
        {"beta": (0.3, 0.6), "start": "cold", "thin": 50},
    ),
    "gibbs_stencil": (lambda: jaxmc.ising((3, 3), -1.0, lattice="triangular"), {}),
    "gibbs_graph": (
        lambda: jaxmc.ising_graph(_KITE, [1.0, -0.5, 2.0, 0.5, -1.0], 0.25),
        {"start": np.array([1, -1, -1, 1, 1])},
    ),
    "gibbs_dense": (_bipartite, {}),
    "gibbs_clauses": (_smokers, {"beta": 1.0}),
    "gibbs_tables": (_tables, {"beta": 1.0}),
    "metropolis": (_network, {"beta": 1.0, "kernel": "metropolis"}),
    "cluster": (lambda: jaxmc.potts_graph(_KITE), {"beta": 0.8, "kernel": "cluster"}),
    "mc_sat": (_hard_formulas, {"beta": 1.0, "kernel": "mc-sat"}),
    "packed_gibbs_realizations": (_glasses, {"kernel": jaxmc.kernels.PackedGibbs}),
    "packed_metropolis": (_square, {"kernel": jaxmc.kernels.PackedMetropolis}),
    "own_kernel": (
        lambda: jaxmc.ising((2, 2), lattice="honeycomb", periodic=False, next_nearest=-0.25),
        {"kernel": OneFlip},
    ),
    "tempering_tuned": (_square, {"beta": (0.3, 0.6), "kernel": "tempering", "thin": 50}),
    # With a rung for each beta and one for the hottest, none is left to tune.
    "tempering_given": (
        lambda: jaxmc.voting(0.5, [0.25, -0.5], [0.75, 0.125]),
        {"beta": (0.5, 1.0), "kernel": jaxmc.Tempering(3, 0.125, "metropolis")},
    ),
}
# A time limit stopped these.
STOPPED = {
    "stopped_measuring": (
        _square,
        {"chains": 2, "warmup": 0, "sweeps": 20_000, "thin": 1000, "observers": ["trace"]},
    ),
    "stopped_tuning": (_glasses, {"warmup": 640, "sweeps": 4000, "kernel": jaxmc.Tempering(4)}),
}
RUNS = FINISHED | STOPPED


def arguments(name):
    build, options = RUNS[name]
    return {"model": build(), "beta": 0.3, "chains": 4, "sweeps": 200, "warmup": 100} | options


def sample(name, checkpoint, **changes):
    return jaxmc.sample(jax.random.key(7), checkpoint=checkpoint, **arguments(name) | changes)
