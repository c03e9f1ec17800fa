import itertools

import numpy as np
import pytest

import jaxmc
from jaxmc.kernels.colouring import (
    balance_colours,
    balanced_orientation,
    colour_graph,
    interaction_graph,
)


def colours_of(size, scopes, held=()):
    return colour_graph(interaction_graph(size, scopes, np.isin(np.arange(size), held)))


@pytest.mark.parametrize("seed", range(20))
def test_no_two_variables_of_a_scope_share_a_colour(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 200))
    scopes = [
        rng.random((rng.integers(size), size)).argsort(axis=1)[:, :arity] for arity in (1, 2, 4)
    ]
    colours = colours_of(size, scopes)
    assert colours.min() == 0
    for block in scopes:
        assert np.diff(np.sort(colours[block], axis=1), axis=1).all()


def test_a_shuffled_bipartite_graph_gets_two_colours():
    edges = np.random.default_rng(0).permutation(70)[jaxmc.ising((6, 10)).structure.edge_list()]
    colours = colours_of(70, [edges])
    assert set(colours) == {0, 1}
    assert (colours[edges[:, 0]] != colours[edges[:, 1]]).all()


def test_a_clique_gets_one_colour_for_each_vertex():
    edges = np.array(list(itertools.combinations(range(70), 2)))
    assert sorted(colours_of(70, [edges])) == list(range(70))


def test_an_edge_still_counts_when_it_is_repeated_256_times():
    assert set(colours_of(2, [np.tile([0, 1], (256, 1))])) == {0, 1}


def test_held_variables_need_no_colour_of_their_own():
    triangle = [np.array([[0, 1, 2]])]
    assert len(set(colours_of(3, triangle))) == 3
    assert len(set(colours_of(3, triangle, held=[2]))) == 2


def test_a_graph_without_edges_gets_one_colour():
    assert len(set(colours_of(5, []))) == 1


def test_balanced_classes_are_equally_large_and_still_hold_no_neighbours():
    rng = np.random.default_rng(0)
    cycles = [rng.permutation(3000) for _ in range(3)]
    edges = np.concatenate([np.stack([cycle, np.roll(cycle, 1)], axis=1) for cycle in cycles])
    graph = interaction_graph(3000, [edges], np.zeros(3000, bool))
    greedy = colour_graph(graph)
    colours = balance_colours(graph, greedy)
    assert (colours[edges[:, 0]] != colours[edges[:, 1]]).all()
    assert np.ptp(np.bincount(colours)) <= colours.max() == greedy.max()
    assert np.ptp(np.bincount(greedy)) > 500


def test_a_balanced_orientation_starts_half_of_each_vertexs_edges_there():
    edges = np.random.default_rng(0).integers(30, size=(100, 2))
    edges = edges[edges[:, 0] != edges[:, 1]]
    turned = balanced_orientation(edges)
    np.testing.assert_array_equal(np.sort(turned), np.sort(edges))
    starts, finishes = (np.bincount(ends, minlength=30) for ends in turned.T)
    assert np.abs(starts - finishes).max() == 1
