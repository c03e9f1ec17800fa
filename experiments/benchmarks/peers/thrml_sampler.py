"""Any model in THRML, with jaxmc's colouring and nothing observed until the last sweep."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import thrml
from thrml import Block, models

from experiments.benchmarks.race import Contestant, Work, mean_on_threads
from jaxmc.kernels.colouring import colour_graph, interaction_graph
from jaxmc.models import Ising, Model

# THRML multiplies its weights by masks, so a zero must be finite.
_FORBIDDEN = -1e4


def thrml_sampler(work: Work) -> Callable[[int], Contestant]:
    """One program, for any number of host threads to share the chains between."""
    model, is_ising = work.model, isinstance(work.model, Ising)
    nodes = [(thrml.SpinNode if is_ising else thrml.CategoricalNode)() for _ in range(model.size)]
    colours = colour_graph(
        interaction_graph(model.size, model.scopes(), np.zeros(model.size, bool))
    )
    members = [np.flatnonzero(colours == colour) for colour in np.unique(colours)]
    blocks = [Block([nodes[each] for each in variables]) for variables in members]
    program = (_spin_program if is_ising else _table_program)(model, work.beta, nodes, blocks)
    schedule = thrml.SamplingSchedule(n_warmup=work.peer_sweeps, n_samples=1, steps_per_sample=1)

    @jax.jit
    @jax.vmap
    def last_energy(key: jax.Array) -> jax.Array:
        start_key, key = jax.random.split(key)
        hot = jax.random.randint(start_key, (model.size,), 0, model.cardinalities)
        start = [hot[variables].astype(bool if is_ising else jnp.uint8) for variables in members]
        states = thrml.sample_states(key, program, schedule, start, [], [Block(nodes)])[0][0]
        return model.energy(model.values_of(states.astype(int)).reshape(model.shape)) / model.size

    def on(threads: int) -> Contestant:
        keys = jax.random.split(jax.random.key(0), (threads, work.chains // threads))
        updates = model.size * keys.size * work.peer_sweeps
        return Contestant(lambda: mean_on_threads(last_energy, list(keys)), updates)

    return on


def _spin_program(model: Any, beta: float, nodes: list[Any], blocks: list[Block]) -> Any:
    machine = models.IsingEBM(
        nodes,
        [(nodes[first], nodes[second]) for first, second in model.structure.edge_list().tolist()],
        jnp.broadcast_to(jnp.asarray(model.field), model.shape).reshape(-1),
        jnp.asarray(model.edge_couplings()),
        jnp.asarray(beta),
    )
    return models.IsingSamplingProgram(machine, blocks, clamped_blocks=[])


def _table_program(model: Model, beta: float, nodes: list[Any], blocks: list[Block]) -> Any:
    """Every variable gets as many states as the largest, and one factor serves each arity."""
    by_arity: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for scopes, tables in model.factor_blocks():
        spare = [(0, 0), *((0, model.max_states - states) for states in tables.shape[1:])]
        weights = np.pad(np.maximum(beta * tables, _FORBIDDEN), spare, constant_values=_FORBIDDEN)
        by_arity.setdefault(scopes.shape[1], []).append((scopes, weights))
    factors = []
    for parts in by_arity.values():
        scopes, weights = map(np.concatenate, zip(*parts, strict=True))
        groups = [Block([nodes[each] for each in column]) for column in scopes.T.tolist()]
        factors.append(models.SquareCategoricalEBMFactor(groups, jnp.asarray(weights)))
    samplers = [models.CategoricalGibbsConditional(model.max_states)] * len(blocks)
    return thrml.FactorSamplingProgram(thrml.BlockGibbsSpec(blocks, []), samplers, factors, [])
