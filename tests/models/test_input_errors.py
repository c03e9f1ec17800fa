import jax
import numpy as np
import pytest

from jaxmc import factor_graph, ising, ising_graph, potts
from jaxmc.models.base import check_model

NAN, INF, TABLE = np.nan, np.inf, np.zeros((2, 2))

WRONG_VALUES = [
    (lambda: ising(()), "shape must have at least one side"),
    (lambda: ising((4, 0)), "side in shape must be at least 1, got 0"),
    (lambda: ising((2**16, 2**15)), r"shape must have fewer than 2\^31 sites"),
    (lambda: ising((2, 3), periodic=[True]), "periodic must be .* each of 2 axes"),
    (lambda: ising(3, periodic="no"), "periodic must be True, False"),
    (lambda: ising((2, 3), np.ones((2, 3))), r"coupling must have shape .*\(2, 2, 3\)"),
    (lambda: ising(3, NAN), "coupling must be finite .* got nan"),
    (lambda: ising((2, 3), field=np.ones((3, 2))), r"field must have shape .*got \(3, 2\)"),
    (lambda: ising(3, field=[0, -INF, 0]), r"field must be finite .* -inf at \[1\]"),
    (lambda: ising((2, 3)).energy(np.ones((3, 2))), r"spins must end in the shape \(2, 3\)"),
    (lambda: potts(4, 1), "states must be at least 2"),
    (lambda: potts(4, coupling=1e39), "coupling must be finite in float32"),
    (lambda: potts(4, field=[0, 1]), r"field must have shape .*\(4, 3\)"),
    (lambda: potts(3, 3, field=[0, 1, 2]), "field .* could mean sites or states"),
    (lambda: ising_graph([0, 1]), r"edges must have shape \(edges, 2\)"),
    (lambda: ising_graph([[0, 1], [2]]), "edges must be a rectangular array"),
    (lambda: ising_graph([[1, -1]]), "edges .* from 0 to 1, got -1"),
    (lambda: ising_graph([[0, 2]], fields=[0, 0]), "edges .* from 0 to 1, got 2"),
    (lambda: ising_graph([[1, 1]]), "edges must join two different spins"),
    (lambda: ising_graph([]), "size .* must be at least 1"),
    (lambda: ising_graph([[0, 1]], [1, 2]), r"couplings must have shape .*\(1,\)"),
    (lambda: ising_graph([[0, 1]], [NAN]), "couplings must be finite"),
    (lambda: ising_graph([[0, 1]], fields=[0, NAN]), "fields must be finite"),
    (lambda: ising_graph([[0, 1]], fields=[0, 0], size=3), r"fields must have shape .*\(3,\)"),
    (lambda: factor_graph([], []), "cardinalities must be a non-empty vector"),
    (lambda: factor_graph([2, 0], []), "cardinalities must be at least 1"),
    (lambda: factor_graph([2, 2], [((0, 2), TABLE)]), r"scope of factors\[0\] .* 0 to 1, got 2"),
    (lambda: factor_graph([2, 2], [((1, 1), TABLE)]), r"factors\[0\] must name each variable once"),
    (lambda: factor_graph([2], [([[[0]]], [0, 0])]), r"scope of factors\[0\] must have shape"),
    (lambda: factor_graph([2, 3], [([[0], [1]], TABLE)]), r"factors\[0\] .* same cardinalities"),
    (lambda: factor_graph([2, 3], [((0, 1), TABLE)]), r"factors\[0\] must have shape \(2, 3\)"),
    (lambda: factor_graph([2], [((), 0), ([0], [0, NAN])]), r"factors\[1\] must be finite or -inf"),
    (lambda: factor_graph([2], [([0], [0, INF])]), r"factors\[0\] must be finite or -inf"),
    (lambda: ising(3, evidence={3: 1}), "variable in evidence must be at most 2, got 3"),
    (lambda: ising(3, evidence=([-1], [1])), "evidence must hold indices from 0 to 2"),
    (lambda: ising((2, 3), evidence={(2, 0): 1}), "evidence must name sites inside"),
    (lambda: ising((2, 3), evidence={(0, 1): 1, 1: 1}), "evidence must name each variable once"),
    (lambda: ising(3, evidence=([0, 1], [1])), "evidence must give one value for each"),
    (lambda: ising(3, evidence={1: 0}), "evidence must give variable 1 -1 or 1, got 0"),
    (lambda: ising(3, evidence={1: NAN}), "values in evidence must be finite"),
    (lambda: potts(4, evidence={1: 3}), "evidence must give variable 1 an integer from 0 to 2"),
    (lambda: potts(4, evidence={1: 0.5}), "evidence must give variable 1 .* got 0.5"),
]
WRONG_TYPES = [
    (lambda: ising((4, 2.5)), "side in shape must be an integer"),
    (lambda: ising(3, 1j), "coupling must hold real numbers"),
    (lambda: ising(3, evidence=[0, 1]), "evidence must be a mapping"),
    (lambda: ising_graph([[0.0, 1.0]]), "edges must hold integers"),
    (lambda: factor_graph([2.0], []), "cardinalities must hold integers"),
    (lambda: factor_graph([2, 2], [TABLE]), r"factors\[0\] must be a \(scope, log_table\) pair"),
    (lambda: jax.jit(ising)(4), "side in shape sets a shape"),
    (lambda: jax.jit(ising_graph)(np.array([[0, 1]])), "edges is structure"),
    (lambda: jax.jit(lambda model: model.factors())(ising(3)), "model must have concrete"),
    (lambda: check_model("ising:4x4"), "model must be a jaxmc model .* got str"),
]


@pytest.mark.parametrize(("call", "message"), WRONG_VALUES)
def test_a_wrong_value_names_its_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("call", "message"), WRONG_TYPES)
def test_a_wrong_type_names_its_argument(call, message):
    with pytest.raises(TypeError, match=message):
        call()
