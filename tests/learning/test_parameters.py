import itertools

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.learning.parameters import Parameters, learnable

PATH = [[0, 1], [1, 2], [2, 3]]


def numbered(model, learn=None, symmetry="auto"):
    """The model with each learnt entry at its parameter's number from 1, and how many there are."""
    parameters = Parameters.of(learnable(model), learn, symmetry)
    return parameters.model(np.arange(1.0, parameters.count + 1)), parameters.count


def assert_same_classes(found, expected):
    found, expected = np.ravel(found), np.ravel(expected)
    np.testing.assert_array_equal(
        found[:, None] == found[None], expected[:, None] == expected[None]
    )


def test_an_open_lattice_has_a_parameter_for_each_orbit():
    model, count = numbered(jaxmc.ising((3, 3), np.zeros((2, 3, 3)), np.zeros((3, 3)), False))
    down = np.array([[1, 2, 1], [1, 2, 1], [0, 0, 0]])
    assert count == 5
    assert_same_classes(model.coupling, [down, down.T])
    assert_same_classes(model.field, [[0, 1, 0], [1, 2, 1], [0, 1, 0]])


@pytest.mark.parametrize(
    ("shape", "symmetry", "count"), [((4, 4), "auto", 2), ((4, 6), "auto", 3), ((4, 4), "none", 48)]
)
def test_a_torus(shape, symmetry, count):
    model = jaxmc.ising(shape, np.zeros((2, *shape)), np.zeros(shape))
    assert numbered(model, symmetry=symmetry)[1] == count


def test_evidence_starting_values_and_masks_break_symmetries():
    def count(couplings=(0, 0, 0), learn=None, **options):
        return numbered(jaxmc.ising_graph(PATH, couplings, np.zeros(4), **options), learn)[1]

    assert count() == 4
    assert count(evidence={0: 1}) == count(couplings=(1, 0, 0)) == 7
    assert count(learn={"coupling": [True, True, False], "field": True}) == 6


def test_given_permutations_are_used_and_verified():
    ring = jaxmc.ising(4, np.zeros((1, 4)), np.zeros(4))
    assert_same_classes(numbered(ring, symmetry=[[2, 3, 0, 1]])[0].coupling, [0, 1, 0, 1])
    with pytest.raises(ValueError, match=r"symmetry\[0\]"):
        numbered(ring, symmetry=[[1, 0, 2, 3]])


def test_tied_tables_give_a_symmetric_energy_whatever_the_order_of_their_scopes():
    flat = np.zeros((2, 3))
    model, count = numbered(jaxmc.factor_graph([2, 3, 2], [((0, 1), flat), ((1, 2), flat.T)]))
    assert count == 6
    np.testing.assert_array_equal(model.log_tables[0][0], model.log_tables[1][0].T)
    model, count = numbered(jaxmc.factor_graph([2] * 4, [(PATH, np.zeros((2, 2)))]))
    states = np.array(list(itertools.product([0, 1], repeat=4)))
    assert count == 4 + 3
    np.testing.assert_array_equal(model.energy(states), model.energy(states[:, ::-1]))


def test_two_uniform_couplings_stay_two_numbers():
    model, count = numbered(jaxmc.ising((4, 4), 0.0, next_nearest=0.0), "coupling", "none")
    assert (np.ravel(model.coupling).tolist(), count) == ([1, 1, 2, 2], 2)
    # With both kinds of bond this ring is a complete graph, where any site could replace any other.
    ring = jaxmc.ising(5, 0.0, np.zeros(5), next_nearest=0.0, evidence={0: 1})
    assert_same_classes(numbered(ring)[0].field, [0, 1, 2, 2, 1])


def test_entries_that_are_not_chosen_keep_their_values():
    start = jaxmc.ising_graph(PATH, [0.5, 0.25, 0.125], 0.75)
    model, count = numbered(start, {"coupling": [True, False, True]}, "none")
    assert (model.coupling.tolist(), model.field, count) == ([1, 0.25, 2], 0.75, 2)


@pytest.mark.parametrize(
    ("learn", "error", "message"),
    [
        ("weights", ValueError, "must be one of coupling, field"),
        ([], ValueError, "leaves no parameter"),
        (3, TypeError, "learn must name some of"),
        ({"coupling": [True]}, ValueError, r"must have shape \(3,\)"),
        ({"coupling": [0, 1, 0]}, TypeError, "True, False"),
    ],
)
def test_a_bad_choice_is_refused(learn, error, message):
    with pytest.raises(error, match=message):
        numbered(jaxmc.ising_graph(PATH, np.zeros(3)), learn)


def test_traced_arrays_cannot_be_tied():
    with pytest.raises(TypeError, match="coupling are traced"):
        jax.jit(numbered)(jaxmc.ising_graph(PATH, np.zeros(3)))
