"""Sweeps of a dense bipartite Ising model, such as a Boltzmann machine, as matrix products."""

import functools
import math
import operator
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.colouring import colour_graph, interaction_graph
from jaxmc.kernels.conditionals import bernoulli
from jaxmc.kernels.random_bits import key_words, site_words, uniform
from jaxmc.models import Graph, Ising, Model

Layers: TypeAlias = tuple[Float[Array, "spins chains"], ...]

# Below any of these, gathering each spin's neighbours is about as fast.
_FEWEST_EDGES, _FEWEST_EDGES_PER_SPIN, _LOWEST_DENSITY = 2**10, 8, 1 / 8
_EXPONENT_BITS = np.uint32(0x7F800000)
_SMALLEST_SCALE = 1e-20


class _Parameters(NamedTuple):
    couplings: list[Float[Array, "pieces spins others"]]
    fields: list[Float[Array, "spins 1"]]
    free: list[Array]
    beta: Float[Array, "1 chains"]


class DenseGibbs(Kernel):
    """The heat bath for an Ising model on a graph of two layers."""

    layers: tuple[Any, Any]
    cells: Any
    """Each edge's place in the matrix from the first layer to the second."""

    @staticmethod
    def suits(model: Any) -> bool:
        if not _is_ising_graph(model):
            return False
        edges = model.structure.bond_count
        if edges < max(_FEWEST_EDGES, _FEWEST_EDGES_PER_SPIN * model.size):
            return False
        found = _build(model.structure)
        return found is not None and edges >= _LOWEST_DENSITY * math.prod(map(len, found[0]))

    @classmethod
    def for_model(cls, model: Any) -> Self:
        if not (_is_ising_graph(model) and (found := _build(model.structure))):
            raise ValueError(
                f"kernel {cls.__name__} needs an Ising model on a bipartite graph, got the "
                f"{model.describe()}"
            )
        return cls(*found)

    def prepare(self, model: Any, beta: Float[Array, " chains"]) -> _Parameters:
        shape = tuple(map(len, self.layers))
        flat = jnp.zeros(math.prod(shape)).at[self.cells].add(model.edge_couplings())
        fields = jnp.broadcast_to(model.field, model.shape)
        free = jnp.ones(model.size, bool).at[model.observed].set(False)
        return _Parameters(
            [_exact_pieces(matrix) for matrix in (flat.reshape(shape), flat.reshape(shape).T)],
            [fields[layer, None] for layer in self.layers],
            [free[layer, None] for layer in self.layers],
            beta[None],
        )

    def sweep(self, keys: Key[Array, " chains"], parameters: Any, state: Layers) -> Layers:
        key, spins = key_words(keys)[:, None], list(state)
        for own, layer in enumerate(self.layers):
            pull = _pull(parameters.couplings[own], spins[1 - own]) + parameters.fields[own]
            noise = uniform(site_words(key, jnp.asarray(layer, jnp.uint32)[:, None])[0])
            drawn = jnp.where(bernoulli(2 * parameters.beta * pull, noise), 1, -1)
            spins[own] = jnp.where(parameters.free[own], drawn, spins[own])
        return tuple(spins)

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Layers:
        return tuple(jnp.asarray(spins, float).T[layer] for layer in self.layers)

    def decode(self, model: Model, state: Layers) -> Int[Array, " chains *shape"]:
        rows = jnp.argsort(jnp.concatenate(self.layers))
        return jnp.concatenate(state)[rows].T.astype(model.dtype)

    def measure(self, model: Any, parameters: Any, state: Layers) -> tuple[Array, Array]:
        first, second = state
        # A sweep ends with this same product, so XLA works it out once.
        pull = _pull(parameters.couplings[1], first) + parameters.fields[1]
        energy = -(pull * second).sum(axis=0) - (parameters.fields[0] * first).sum(axis=0)
        return energy, (first.sum(axis=0) + second.sum(axis=0)) / model.size


def _exact_pieces(matrix: Float[Array, "spins others"]) -> Float[Array, "pieces spins others"]:
    """Matrices that add up to this one, with so few digits that signed sums of a row never round.

    A product's order of adding depends on the batch and the device, and would change the draws.
    """
    digits = jnp.finfo(matrix.dtype).nmant + 1
    digits_each = digits - (matrix.shape[1] - 1).bit_length()
    largest = jnp.abs(matrix).max(axis=1, keepdims=True, initial=_SMALLEST_SCALE)
    unit = 2 * (largest.astype(jnp.float32).view(jnp.uint32) & _EXPONENT_BITS).view(jnp.float32)
    unit, pieces = unit.astype(matrix.dtype), []
    for _ in range(math.ceil(digits / digits_each)):
        unit *= 2.0**-digits_each
        pieces.append(jnp.round(matrix / unit) * unit)
        matrix -= pieces[-1]
    return jnp.stack(pieces)


def _pull(pieces: Array, others: Array) -> Float[Array, "spins chains"]:
    stacked = pieces.reshape(-1, len(others))
    sums = jnp.matmul(stacked, others, precision=jax.lax.Precision.HIGHEST)
    return functools.reduce(operator.add, jnp.split(sums, len(pieces)))


def _is_ising_graph(model: Any) -> bool:
    return isinstance(model, Ising) and isinstance(model.structure, Graph)


@functools.lru_cache(maxsize=4)
def _build(graph: Graph) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray] | None:
    """The fields of a `DenseGibbs`, if the graph has two layers."""
    edges = graph.edge_list()
    colours = colour_graph(interaction_graph(graph.size, [edges], np.zeros(graph.size, bool)))
    first, second = (np.flatnonzero(colours == colour).astype(np.int32) for colour in (0, 1))
    if colours.max() != 1 or len(first) * len(second) >= 2**31:
        return None
    ends = np.where(colours[edges[:, :1]] == 0, edges, edges[:, ::-1])
    cells = first.searchsorted(ends[:, 0]) * len(second) + second.searchsorted(ends[:, 1])
    return (first, second), cells.astype(np.int32)
