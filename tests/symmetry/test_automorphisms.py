import itertools
import sys

import igraph
import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.support.errors import JaxmcWarning
from jaxmc.symmetry import automorphisms, describe_symmetry, find_generators, find_orbits
from jaxmc.symmetry.orbits import Permutation, from_labels
from tests.symmetry import oracles

SKEW = np.array([[0.1, 0.2], [0.3, -np.inf]])
PATH = [[0, 1], [1, 2]]
RANDOM = np.random.default_rng(0)
CUBE, PAIR = RANDOM.integers(99, size=(3, 3, 3)), RANDOM.integers(99, size=(2, 2))
CYCLIC = CUBE + CUBE.transpose(1, 2, 0) + CUBE.transpose(2, 0, 1)
PROPERTY = {"deadline": None, "derandomize": True, "database": None}


def famous(name):
    return jaxmc.ising_graph(igraph.Graph.Famous(name).get_edgelist())


def ring(size):
    return jaxmc.ising_graph(jaxmc.ising(size).structure.edge_list())


@pytest.mark.parametrize(
    ("model", "order"),
    [
        (famous("Frucht"), 1),
        (famous("Petersen"), 120),
        (ring(200), 400),
        (jaxmc.ising_graph(PATH, evidence={0: 1, 2: 1}), 2),
        (jaxmc.ising_graph(PATH, evidence={0: 1, 2: -1}), 1),
        (jaxmc.ising_graph(PATH, [1.0, np.nextafter(1, 2)]), 1),
        (jaxmc.ising_graph([*PATH, [0, 1]]), 1),
        (jaxmc.ising_graph([*PATH, [0, 1]], [1.0, 2.0, 1.0]), 2),
        (jaxmc.ising_graph([[0, 1]] * 3 + [[1, 2]] * 3, [0.1, 0.2, 0.3, 0.3, 0.2, 0.1]), 2),
        (jaxmc.factor_graph([2, 2, 3], []), 2),
        (jaxmc.factor_graph([2] * 3, [((0, 1), SKEW), ((1, 2), SKEW.T)]), 2),
        (jaxmc.factor_graph([2] * 3, [(PATH, SKEW)]), 1),
        (jaxmc.factor_graph([2] * 3, [([*PATH, [2, 0]], SKEW)]), 3),
        (jaxmc.factor_graph([3] * 3, [((0, 1, 2), CUBE + CUBE.swapaxes(0, 2))]), 2),
        (jaxmc.factor_graph([3] * 3, [((0, 1, 2), CYCLIC)]), 3),
        (jaxmc.factor_graph([3] * 6, [((0, 1, 2), CYCLIC), ((3, 4, 5), CYCLIC.T)]), 18),
        (jaxmc.factor_graph([2] * 4, [(range(4), np.multiply.outer(PAIR, PAIR))]), 2),
        (jaxmc.voting(1.0, [0.5] * 4, [0.5, 0.5, 0.2]), 48),
    ],
)
def test_known_groups(model, order):
    assert len(oracles.whole_group(model)) == order
    verified = find_orbits(model, list(find_generators(model)))
    np.testing.assert_array_equal(find_orbits(model).index, verified.index)


def test_a_regular_graph_with_no_automorphisms_is_not_merged():
    assert find_orbits(famous("Frucht")).count == 12
    assert describe_symmetry(famous("Frucht")) == "no symmetry"


def test_a_large_regular_graph_is_told_apart_by_its_short_cycles(without_igraph):
    sites = np.arange(2000)
    cycles = np.stack([sites, *(np.random.default_rng(n).permutation(sites) for n in range(2))])
    edges = np.c_[cycles.ravel(), np.roll(cycles, 1, axis=1).ravel()]
    assert describe_symmetry(jaxmc.ising_graph(edges)) == "no symmetry"


def test_short_cycles_keep_a_true_orbit_together():
    assert find_orbits(jaxmc.ising_graph(jaxmc.ising((40, 40)).structure.edge_list())).count == 1


@pytest.mark.parametrize(("name", "people"), [("Alchemy_11", 20), ("smokers_10", 10)])
def test_ground_smokers_have_four_orbits(shared_data, name, people):
    model = jaxmc.load(shared_data / "uai" / f"{name}.uai")
    assert sorted(find_orbits(model).sizes) == [people] * 3 + [people * (people - 1)]
    assert find_orbits(model, list(find_generators(model))).count == 4


@st.composite
def planted_models(draw):
    """Factors of few values, copied by the powers of some permutations and written in any order."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = random.integers(4, 7)
    cardinalities = np.where(np.arange(size) < random.choice([0, 0, 2, 3]), 3, 2)
    planted = [
        np.lexsort((random.random(size), -cardinalities)) for _ in range(random.choice([1, 1, 2]))
    ]
    group, factors = oracles.searched_orbit(range(size), planted), []
    for _ in range(random.integers(1, 4)):
        scope = random.choice(size, random.integers(1, 5), replace=False)
        table = random.integers(-1, 2, cardinalities[scope]) / 64
        table.flat[0] = -np.inf if random.random() < 0.2 else table.flat[0]
        for images in sorted(group if len(group) <= 24 else [tuple(range(size))]):
            order = random.permutation(len(scope))
            factors.append((np.array(images)[scope[order]], table.transpose(order)))
    observed = random.choice(size, random.choice([0, 0, 1, 2]), replace=False)
    evidence = observed, random.choice(2, len(observed))
    assume(evidence[1].all() or all(np.isfinite(table).all() for _, table in factors))
    return jaxmc.factor_graph(cardinalities, factors, evidence=evidence)


@settings(max_examples=100, **PROPERTY)
@given(planted_models(), st.permutations(range(4)), st.integers(2, 3))
def test_the_group_is_exactly_that_of_the_tables(model, variables, length):
    assert oracles.whole_group(model) == oracles.table_symmetries(model)
    oracles.assert_orbits_share_marginals(model, variables[:length])


@settings(max_examples=60, **PROPERTY)
@given(st.integers(0, 2**32))
def test_twins_and_copies_lose_nothing_of_what_bliss_finds_alone(seed):
    random = np.random.default_rng(seed)
    linked = np.triu(random.random((4, 4)) < 0.5)
    owner = np.repeat(np.arange(4), random.integers(1, 3, 4))
    part = (linked | linked.T)[np.ix_(owner, owner)]
    adjacent = np.pad(np.kron(np.eye(random.integers(1, 4), dtype=bool), part), (1, 0))
    adjacent[0, 1:] = np.resize(random.random(len(part)) < 0.3, len(adjacent) - 1)
    edges = random.permutation(len(adjacent))[np.argwhere(np.triu(adjacent, 1))]
    model = jaxmc.ising_graph(edges, size=len(adjacent))
    expected = np.array(igraph.Graph(model.size, edges.tolist()).automorphism_group())
    np.testing.assert_array_equal(find_orbits(model).index, find_orbits(model, expected).index)
    members, found = random.choice(model.size, 3).tolist(), list(find_generators(model))
    assert oracles.searched_orbit(members, found) == oracles.searched_orbit(members, expected)


LEGS = np.arange(1, 60_001).reshape(-1, 2)


@pytest.mark.parametrize(
    ("edges", "size", "sizes"),
    [
        ([], 10**5, [10**5]),
        (LEGS, 60_001, [1, 60_000]),
        (np.r_[LEGS, LEGS * [[1, 0]]], 60_001, [1, 30_000, 30_000]),
        (np.transpose(np.triu_indices(300, 1)), 300, [300]),
    ],
    ids=["isolated", "pairs", "star", "complete"],
)
def test_huge_groups_need_few_generators_and_no_igraph(without_igraph, edges, size, sizes):
    model = jaxmc.ising_graph(edges, size=size)
    assert find_orbits(model).sizes.tolist() == sizes
    assert len(list(itertools.islice(find_generators(model), 9))) <= 3


def test_without_igraph_a_smaller_group_is_used_and_the_remedy_is_given(without_igraph):
    model = jaxmc.ising_graph([[0, 1], [1, 2], [2, 3]], size=6)
    with pytest.warns(JaxmcWarning, match=r'pip install "jaxmc\[symmetry\]"'):
        assert find_orbits(model).index.tolist() == [0, 1, 2, 3, 4, 4]
    assert "jaxmc[symmetry]" in describe_symmetry(model)
    # Nothing is missed here, so nothing is said.
    assert find_orbits(jaxmc.ising((5, 5))).count == 1
    assert describe_symmetry(jaxmc.ising_graph(PATH, [1.0, 2.0])) == "no symmetry"


@pytest.mark.parametrize(
    ("module", "name", "value", "message"),
    [
        (automorphisms, "MOST_SECONDS", 0, "did not finish in 0 s"),
        (sys, "executable", "/no/such/python", "no process could be started"),
        pytest.param(
            *(automorphisms, "MOST_BYTES", 2**20, "failed within its 1 MB"),
            marks=pytest.mark.skipif(sys.platform != "linux", reason="the limit needs Linux"),
        ),
    ],
)
def test_a_stopped_search_falls_back(uncached, monkeypatch, module, name, value, message):
    monkeypatch.setattr(module, name, value)
    with pytest.warns(JaxmcWarning, match=message):
        assert find_orbits(ring(200)).count == 200
    assert message in describe_symmetry(ring(200))


def test_a_model_past_the_limit_is_not_searched():
    model = jaxmc.factor_graph([2**12] * 4, [([[0, 1], [2, 3]], np.zeros((2**12, 2**12), "f2"))])
    assert find_orbits(model).count == 4
    assert "33,554,432" in describe_symmetry(model)


def test_a_table_with_too_many_orders_keeps_a_true_subgroup():
    spins = np.indices((2,) * 8)
    model = jaxmc.factor_graph([2] * 8, [(range(8), (spins * np.roll(spins, 1, 0)).sum(axis=0))])
    assert find_orbits(model, list(find_generators(model))).count == 8
    assert "too many orders" in describe_symmetry(model)


def test_false_proposals_are_caught(uncached, monkeypatch):
    swap = Permutation(np.array([0, 1]), np.array([1, 0]))
    monkeypatch.setattr(automorphisms, "_bliss_generators", lambda *_: [swap])
    monkeypatch.setattr(automorphisms, "_likely_twins", lambda graph: from_labels(graph.colours))
    assert find_orbits(famous("Frucht")).count == 12


def test_an_equal_model_is_not_searched_again(uncached, monkeypatch):
    first = find_orbits(jaxmc.ising_graph(PATH, [1.0, 1.0]))
    assert find_orbits(jaxmc.ising_graph(PATH, [1.0, 2.0])).count == 3
    assert find_orbits(jaxmc.ising_graph(PATH, [1.0, 1.0], evidence={0: 1})).count == 3
    assert find_orbits(jaxmc.ising_graph(PATH, [1.0, 1.0])) is first


@pytest.mark.parametrize(
    ("build", "count"),
    [
        (lambda x: jaxmc.ising_graph(PATH, x, x), 2),
        (lambda x: jaxmc.ising_graph(PATH, x * np.ones(2)), 3),
        (lambda x: jaxmc.ising_graph(PATH, evidence={1: x}), 2),
        (lambda x: jaxmc.ising_graph(PATH, evidence={0: x, 2: x}), 3),
    ],
)
def test_traced_graphs_keep_what_holds_for_all_values(build, count):
    assert jax.eval_shape(lambda x: find_orbits(build(x)), 1.0).count == count
