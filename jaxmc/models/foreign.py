"""Models from other libraries' objects, which are known by their attributes and never imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxmc.models.base import Model
from jaxmc.models.coupling_matrix import matrix_couplings
from jaxmc.models.evidence import EvidenceLike
from jaxmc.models.nodes import Nodes
from jaxmc.models.quadratic import Quadratic
from jaxmc.support import checks
from jaxmc.support.pytree import is_traced


def ising_from(
    source: Any, fields: Any = None, *, weight: str | None = "weight", evidence: EvidenceLike = None
) -> Model:
    """The model of a coupling matrix, a NetworkX graph or a dimod model.

    A matrix or a graph gives the J of E = -sum J s s - sum h s, with one term for each pair, as in
    `ising_graph`. A dimod model keeps its own energy: its sign, its offset and its 0/1 or -1/+1.
    Evidence, queries and marginals call a variable by its label in the graph or the dimod model.

    Args:
        source: a square matrix, dense or SciPy sparse, that is symmetric or triangular and has
            zeros on its diagonal; an undirected NetworkX graph; or a `BinaryQuadraticModel`.
        fields: one h, one for each spin, or `{node: h}`; by default 0.
        weight: the attribute of a graph's edges that holds J, or None for 1 on every edge.
        evidence: variables held fixed, as `{node: value}`.

    >>> float(ising_from([[0, 2], [2, 0]], [0.5, 0]).energy([1, -1]))
    1.5
    """
    # JAX would sort a mapping's keys, and labels of different types have no order.
    given = [
        list(each.values()) if isinstance(each, Mapping) else each for each in (source, fields)
    ]
    if is_traced(given):
        raise TypeError(
            "source and fields must be concrete, since their zeros and labels are structure; "
            "ising_graph takes traced couplings and fields"
        )
    is_graph = hasattr(source, "is_directed") and hasattr(source, "nodes")
    if weight != "weight" and not is_graph:
        raise ValueError(f"weight applies only to a NetworkX graph, got {type(source).__name__}")
    if hasattr(source, "quadratic") and hasattr(source, "vartype"):
        if fields is not None:
            raise ValueError("fields must be None for a dimod model, which has its own")
        return _of_dimod(source).model().with_evidence(evidence)
    if is_graph:
        nodes, edges, couplings = _of_graph(source, weight)
        if np.ndim(fields) and list(source.nodes) != list(nodes.labels):
            raise ValueError(
                "fields must be a mapping {node: h} for a graph whose nodes are out of order, "
                "since an array could follow the graph's order or the ascending one"
            )
    elif scipy.sparse.issparse(source) or isinstance(source, list | tuple) or np.ndim(source):
        size, edges, couplings = matrix_couplings(source)
        nodes = Nodes(range(size))
    else:
        raise TypeError(
            "source must be a coupling matrix, a NetworkX graph or a dimod BinaryQuadraticModel, "
            f"got {type(source).__name__}"
        )
    energy = Quadratic(nodes, edges, -couplings, -_fields(fields, nodes))
    return energy.model().with_evidence(evidence)


def _of_graph(graph: Any, weight: str | None) -> tuple[Nodes, np.ndarray, np.ndarray]:
    if graph.is_directed():
        raise ValueError(
            "source must be an undirected graph, since a pair of spins has one coupling; "
            "to_undirected() keeps one edge of each opposite pair"
        )
    nodes, triples = _nodes(graph.nodes), list(graph.edges(data=True))
    unweighted = weight is None or (weight == "weight" and not any(data for *_, data in triples))
    for first, second, data in triples:
        if first == second:
            raise ValueError(
                f"source must have no self-loops, got one at {first!r}; pass a field in fields"
            )
        if not unweighted and weight not in data:
            raise ValueError(
                f"each edge must have the attribute {weight!r}, but {(first, second)} has "
                f"{list(data)}; name the coupling with weight=, or pass weight=None for 1"
            )
    couplings = [1.0 if unweighted else data[weight] for *_, data in triples]
    edges = _positions(nodes, [triple[:2] for triple in triples])
    return nodes, edges, _vector(f"the edges' {weight}", couplings)


def _of_dimod(source: Any) -> Quadratic:
    vartype = getattr(source.vartype, "name", source.vartype)
    if vartype not in ("SPIN", "BINARY"):
        raise TypeError(f"source must be a BinaryQuadraticModel, got {type(source).__name__}")
    linear, quadratic = dict(source.linear), dict(source.quadratic)
    nodes = _nodes(linear)
    return Quadratic(
        nodes,
        _positions(nodes, quadratic),
        _vector("the quadratic biases", list(quadratic.values())),
        _vector("the linear biases", [linear[node] for node in nodes.labels]),
        float(checks.real_array("the offset", float(source.offset))),
        vartype == "BINARY",
    )


def _nodes(labels: Any) -> Nodes:
    nodes = Nodes.of(labels)
    if not nodes.labels:
        raise ValueError("source must have at least one variable")
    return nodes


def _positions(nodes: Nodes, pairs: Any) -> np.ndarray:
    ends = [nodes.position(end, "each edge") for pair in pairs for end in pair]
    return np.array(ends, np.int64).reshape(-1, 2)


def _vector(name: str, values: list[Any]) -> np.ndarray:
    array = checks.real_array(name, values)
    checks.shape_among(name, array, {(len(values),): "one number each"})
    return array


def _fields(fields: Any, nodes: Nodes) -> np.ndarray:
    size = len(nodes.labels)
    if isinstance(fields, Mapping):
        positions = np.array([nodes.position(node, "fields") for node in fields], np.int64)
        return np.bincount(positions, _vector("fields", list(fields.values())), size)
    array = checks.real_array("fields", 0.0 if fields is None else fields)
    checks.shape_among("fields", array, {(): "uniform", (size,): "one for each spin"})
    return np.broadcast_to(array, size)
