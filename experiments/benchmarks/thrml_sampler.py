"""An Ising graph in THRML, with jaxmc's colouring and nothing observed until the last sweep."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from thrml import Block, SamplingSchedule, SpinNode, sample_states
from thrml.models import IsingEBM, IsingSamplingProgram, hinton_init

from jaxmc.kernels.colouring import colour_graph, interaction_graph
from jaxmc.models import Ising


def thrml_sampler(
    model: Ising, beta: float, chains: int, sweeps: int, threads: int
) -> Callable[[], float]:
    """A function that runs the chains, split over host threads, and returns their last energy."""
    edges, nodes = model.structure.edge_list(), [SpinNode() for _ in range(model.size)]
    colours = colour_graph(interaction_graph(model.size, [edges], np.zeros(model.size, bool)))
    blocks = [Block([nodes[i] for i in np.flatnonzero(colours == c)]) for c in np.unique(colours)]
    machine = IsingEBM(
        nodes,
        [(nodes[first], nodes[second]) for first, second in edges],
        jnp.broadcast_to(jnp.asarray(model.field), model.size),
        jnp.asarray(model.edge_couplings()),
        jnp.asarray(beta),
    )
    program = IsingSamplingProgram(machine, blocks, clamped_blocks=[])
    schedule = SamplingSchedule(n_warmup=sweeps, n_samples=1, steps_per_sample=1)

    @jax.jit
    @jax.vmap
    def last_energy(key: jax.Array) -> jax.Array:
        start_key, key = jax.random.split(key)
        start = hinton_init(start_key, machine, blocks, ())
        up = sample_states(key, program, schedule, start, [], [Block(nodes)])[0][0]
        return model.energy(jnp.where(up, 1, -1)) / model.size

    keys = list(jax.random.split(jax.random.key(0), (threads, chains // threads)))

    def run() -> float:
        with ThreadPoolExecutor(threads) as pool:
            return float(np.mean(list(pool.map(lambda part: np.asarray(last_energy(part)), keys))))

    return run
