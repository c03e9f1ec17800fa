"""Energies that are quadratic in spins or bits, as edge lists and dimod write them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.models.base import Model
from jaxmc.models.factor_graph import FactorGraph, factor_graph
from jaxmc.models.ising import Ising, ising_graph
from jaxmc.models.nodes import Labelled, Nodes


class LabelledIsing(Labelled, Ising):
    """An Ising model on a graph whose nodes are not 0 to n - 1."""


class LabelledBits(Labelled, FactorGraph):
    """A factor graph of 0/1 variables whose nodes are not 0 to n - 1."""


class OffsetSpins(Labelled, FactorGraph):
    """Spins of -1 and +1 with a constant in their energy, which `Ising` has no place for."""

    def values_of(self, states: Any) -> Any:
        return 2 * states - 1

    def states_of(self, values: Any) -> Any:
        return (values + 1) // 2

    def _energy(self, spins: Int[Array, " variables"]) -> Float[Array, ""]:
        return super()._energy(self.states_of(spins))


class Quadratic(NamedTuple):
    """E = offset + sum w x x + sum h x, where x is 0 or 1 if `binary`, and otherwise -1 or +1."""

    nodes: Nodes
    edges: Int[np.ndarray, "edges 2"]
    """Positions among the nodes."""
    weights: Float[np.ndarray, " edges"]
    fields: Float[np.ndarray, " variables"]
    offset: float = 0.0
    binary: bool = False

    def model(self) -> Model:
        """The fastest kind of model that has exactly this energy."""
        if not (self.binary or self.offset):
            spins = ising_graph(self.edges, 0.0 - self.weights, 0.0 - self.fields)
            if self.nodes.are_positions:
                return spins
            return LabelledIsing(None, spins.structure, spins.coupling, spins.field, self.nodes)
        values = np.array([0.0 if self.binary else -1.0, 1.0])
        factors = [
            (np.arange(len(self.fields))[:, None], 0.0 - np.multiply.outer(self.fields, values)),
            (self.edges, 0.0 - np.multiply.outer(self.weights, np.outer(values, values))),
            *([((), -self.offset)] if self.offset else []),
        ]
        graph = factor_graph(np.full(len(self.fields), 2), factors)
        if self.binary and self.nodes.are_positions:
            return graph
        kind = LabelledBits if self.binary else OffsetSpins
        return kind(None, graph.structure, graph.log_tables, self.nodes)

    @classmethod
    def of(cls, model: Model) -> "Quadratic":
        """The energy of any model that has such a form, in the model's own values."""
        size, binary = model.size, model.values_of(0) == 0
        nodes = model.labels if isinstance(model, Labelled) else Nodes(range(size))
        if (model.cardinalities != 2).any():
            raise _not_quadratic("a variable that does not have two states")
        # A table's two entries along an axis, to its constant and its slope there.
        split = np.array([[1.0, -1.0], [0.0, 1.0]] if binary else [[0.5, -0.5], [0.5, 0.5]])
        edges, weights = [np.zeros((0, 2), int)], [np.zeros(0)]
        fields, offset = np.zeros(size), 0.0
        for scopes, log_tables in (block for block in model.factor_blocks() if len(block.scopes)):
            energies, arity = 0.0 - np.asarray(log_tables, np.float64), scopes.shape[1]
            if arity > 2:
                raise _not_quadratic(f"a factor of {arity} variables")
            if not np.isfinite(energies).all():
                raise _not_quadratic("a zero or a parameter that is not finite")
            if arity == 2:
                terms = split.T @ energies @ split
                edges.append(scopes)
                weights.append(terms[:, 1, 1])
                constants, slopes = terms[:, 0, 0], terms[:, [1, 0], [0, 1]]
            else:
                constants, slopes = (energies @ split).T if arity else (energies, np.zeros(0))
            fields += np.bincount(scopes.ravel(), slopes.ravel(), size)
            offset += float(constants.sum())
        return cls(nodes, np.concatenate(edges), np.concatenate(weights), fields, offset, binary)


def _not_quadratic(reason: str) -> ValueError:
    return ValueError(f"model cannot be an edge list, since it has {reason}; save it as .uai")
