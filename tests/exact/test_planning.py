import itertools

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import EliminationCost, eliminate, elimination_cost, ordering, planning
from jaxmc.exact.ordering import interactions
from jaxmc.models import Lattice


@pytest.fixture(autouse=True)
def no_remembered_orders():
    planning._last_search.cache_clear()


@pytest.fixture
def searched(monkeypatch):
    """The size of each graph on which the heuristics ran: a measure of work that has no noise."""
    sizes, heuristics = [], ordering._heuristics
    monkeypatch.setattr(
        ordering,
        "_heuristics",
        lambda graph, *rest: sizes.append(graph.size) or heuristics(graph, *rest),
    )
    return sizes


def grid_edges(*shape):
    return jaxmc.ising(shape, periodic=False).structure.edge_list()


def random_edges(size, degree):
    pairs = np.random.default_rng(0).permutation(size * degree).reshape(-1, 2) % size
    return pairs[pairs[:, 0] != pairs[:, 1]]


def random_tree(size):
    children = np.arange(1, size)
    return np.stack([children, np.random.default_rng(0).integers(children)], axis=1)


def test_an_open_grid_gets_its_side_as_width_however_it_is_numbered():
    assert elimination_cost(jaxmc.ising((20, 20), periodic=False)).width == 20
    shuffled = np.random.default_rng(0).permutation(400)[grid_edges(20, 20)]
    assert elimination_cost(jaxmc.ising_graph(shuffled)).width == 20


def test_a_clique_costs_its_shrinking_tables():
    model = jaxmc.potts(3, states=5)
    assert elimination_cost(model) == EliminationCost(2, 125, 125 + 25 + 5)
    assert elimination_cost(model.with_evidence({0: 1})) == EliminationCost(1, 25, 25 + 5)


@pytest.mark.parametrize("seed", range(5))
def test_every_heuristic_reports_the_neighbours_that_elimination_meets(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(2, 5, 30)
    scopes = [random.permutation(30)[: random.integers(1, 4)] for _ in range(40)]
    model = jaxmc.factor_graph(sizes, [(scope, np.zeros(sizes[scope])) for scope in scopes])
    for number, steps in enumerate(ordering._heuristics(interactions(model))):
        joined = np.eye(30, dtype=bool)
        for scope in scopes:
            joined[np.ix_(scope, scope)] = True
        for vertex, neighbours in steps:
            assert {vertex, *neighbours} == set(np.flatnonzero(joined[vertex]))
            if number == 0:
                fills = [(~joined[np.ix_(row, row)]).sum() if row.any() else 999 for row in joined]
                assert fills[vertex] == min(fills)
            joined |= np.outer(joined[vertex], joined[vertex])
            joined[vertex] = joined[:, vertex] = False
        assert not joined.any()


@pytest.mark.parametrize(
    "edges",
    [
        random_tree(5000),
        np.stack([np.zeros(5000, int), np.arange(1, 5001)], axis=1),
        grid_edges(4, 900),
        np.tile(grid_edges(8, 30), (20, 1)),
        list(itertools.combinations(range(20), 2)),
    ],
    ids=["tree", "star", "strip", "repeated edges", "clique"],
)
def test_screening_passes_a_graph_that_just_fits(edges):
    graph = interactions(jaxmc.ising_graph(edges))
    cost = ordering.best_ordering(graph, 2**40).cost
    assert planning.screen_graph(graph, cost.total_entries) is None


@pytest.mark.parametrize("shape", [(2, 2), (9,), (3, 40), (7, 7), (2, 3, 4), (1, 5, 1, 5)])
def test_screening_passes_a_lattice_that_just_fits(shape):
    for evidence in (None, {1: 1}, dict.fromkeys(range(0, np.prod(shape), 2), 1)):
        model = jaxmc.ising(shape, periodic=False, evidence=evidence)
        limit = ordering.best_ordering(interactions(model), 2**40).cost.total_entries
        assert planning.screen_lattice(model.structure, 2, len(model.observed), limit) is None


@pytest.mark.parametrize("shape", [(64, 64), (4096, 4096), (32, 32, 32), (6, 6, 9000), (20, 9000)])
def test_a_hopeless_lattice_is_refused_without_listing_its_bonds(shape, monkeypatch):
    monkeypatch.delattr(Lattice, "edge_list")
    assert elimination_cost(jaxmc.ising(shape, evidence={0: 1})) is None


@pytest.mark.parametrize(
    "edges",
    [
        random_edges(10**4, 6),
        random_edges(10**5, 6),
        grid_edges(300, 300),
        grid_edges(40, 1000),
        np.concatenate([random_tree(3000), np.transpose(np.triu_indices(300, 1))]),
    ],
    ids=["random", "large random", "grid", "wide strip", "clique in a tree"],
)
def test_a_hopeless_graph_is_refused_without_a_full_search(edges, searched):
    assert elimination_cost(jaxmc.ising_graph(edges)) is None
    assert max(searched, default=0) <= 2000


def test_evidence_can_make_a_wide_lattice_cheap():
    every_other_row = np.arange(64 * 64).reshape(64, 64)[::2].ravel()
    model = jaxmc.ising((64, 64), evidence=(every_other_row, np.ones(2048)))
    assert elimination_cost(model).width == 2


def test_one_search_serves_new_parameters_betas_and_limits(searched):
    cost = elimination_cost(jaxmc.ising((4, 5), evidence={3: 1}), max_entries=10**4)
    other = jaxmc.ising((4, 5), coupling=-0.5, evidence={3: -1})
    assert [eliminate(other, beta).width for beta in (0.1, 0.2)] == [cost.width] * 2
    assert elimination_cost(other, max_entries=cost.total_entries - 1) is None
    assert searched == [19]


def test_a_refusal_does_not_outlast_its_limit():
    model = jaxmc.ising((4, 5))
    assert elimination_cost(model, max_entries=100) is None
    assert elimination_cost(model, max_entries=10**5) is not None


def test_parameters_may_be_traced():
    def width(table):
        return elimination_cost(jaxmc.factor_graph([2, 2, 2], [((0, 1, 2), table)])).width

    assert jax.jit(width)(np.zeros((2, 2, 2))) == 2


def test_a_bad_limit_is_named():
    with pytest.raises(ValueError, match="max_entries must be at least 1"):
        elimination_cost(jaxmc.ising(3), max_entries=0)
