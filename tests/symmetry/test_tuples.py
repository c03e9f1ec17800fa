import itertools
import math

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.support.errors import IntractableError
from jaxmc.symmetry import find_generators, tuple_orbits, tuples
from jaxmc.symmetry.tuples import CountedOrbit, ListedOrbit
from tests.symmetry import oracles
from tests.symmetry.oracles import smokers

COMPLETE = jaxmc.ising_graph(list(itertools.combinations(range(9), 2)))
BIPARTITE = jaxmc.ising_graph(list(itertools.product(range(6), range(6, 12))))
UNLIKE = jaxmc.factor_graph([3] * 6 + [2] * 7, [], evidence={12: 1})
SMOKERS, WITH_EVIDENCE = smokers(7), smokers(9, evidence="Smokes(P7)\nSmokes(P8)")


@pytest.mark.parametrize(
    ("model", "members", "kind"),
    [
        (COMPLETE, (4, 0, 7), CountedOrbit),
        (COMPLETE, (4, 0, 4), CountedOrbit),
        (BIPARTITE, (0, 7, 1), CountedOrbit),
        (UNLIKE, (7, 0, 12, 1, 6), CountedOrbit),
        (SMOKERS, (0, 1, 2, 10), CountedOrbit),
        (SMOKERS, (8, 0, 1, 14), CountedOrbit),
        (WITH_EVIDENCE, (0, 1, 11, 16), CountedOrbit),
        (SMOKERS, (15, 0, 1), ListedOrbit),
        (jaxmc.potts((3, 4)), (0, 1, 5), ListedOrbit),
        (jaxmc.ising((4, 4), periodic=False), (0, 0), ListedOrbit),
        (jaxmc.ising((20, 20)), tuple(range(9)), ListedOrbit),
    ],
)
def test_shares_are_the_orbit_hamming_weights(model, members, kind):
    generators = list(find_generators(model))
    expected_orbit = np.array(list(oracles.searched_orbit(members, generators)))
    states = np.random.default_rng(0).integers(model.cardinalities[None], size=(6, model.size))
    expected = np.zeros((len(states), *model.cardinalities[list(members)]))
    for weights, one in zip(expected, states, strict=True):
        np.add.at(weights, tuple(one[expected_orbit].T), 1 / len(expected_orbit))

    (found,) = tuple_orbits(model, [members])
    (listed,) = tuple_orbits(model, [members], generators)
    assert (type(found), type(listed)) == (kind, ListedOrbit)
    shares = jax.jit(jax.vmap(lambda orbit, one: orbit.shares(one), (None, 0)))
    for orbit in found, listed:
        assert type(orbit.size) is int
        assert orbit.size == len(expected_orbit)
        np.testing.assert_allclose(shares(orbit, states.astype(np.int8)), expected, rtol=1e-5)


def test_an_orbit_is_not_the_product_of_its_members_orbits():
    orbits = tuple_orbits(jaxmc.ising(6), [(0,), (0, 1), (0, 3)])
    assert [orbit.size for orbit in orbits] == [6, 12, 6]
    assert tuple_orbits(jaxmc.ising(6), [(0, 1)], "none")[0].size == 1


def test_a_thousand_people_are_counted():
    names = ", ".join(f"P{number}" for number in range(1000))
    model = jaxmc.markov_logic(f"p = {{{names}}}\nSmokes(p)\nCancer(p)\n1 Smokes(x) => Cancer(x)")
    (orbit,) = tuple_orbits(model, [(0, 1, 2, 1003)])
    assert orbit.size == math.perm(1000, 4)
    # 300 smoke, and 100 of them have cancer: D is one of those, and A, B and C other smokers.
    shares = orbit.shares(np.r_[np.arange(1000) < 300, np.arange(1000) < 100])
    assert shares[1, 1, 1, 1] == pytest.approx(100 * math.perm(299, 3) / orbit.size, rel=1e-5)
    assert shares.sum() == pytest.approx(1)


def test_long_cycles_and_large_symmetric_groups_are_listed():
    assert tuple_orbits(jaxmc.ising(10**5), [(0, 1)])[0].size == 2 * 10**5
    model = jaxmc.ising_graph([], size=400)
    assert tuple_orbits(model, [(0, 1)], list(find_generators(model)))[0].size == 400 * 399


def test_a_known_size_is_refused_before_any_search(monkeypatch):
    monkeypatch.delattr(tuples, "listed_orbit")
    model = smokers(60)
    members = [model.index(atom) for atom in ("Friends(P0,P1)", "Friends(P2,P3)")]
    with pytest.raises(IntractableError, match=f"at least {math.perm(60, 4):,} tuples"):
        tuple_orbits(model, [members])
    with pytest.raises(IntractableError, match="at least 4,194,304 tuples"):
        tuple_orbits(jaxmc.ising((2048, 2048)), [(0, 1, 2)])


def test_a_search_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(tuples, "MOST_LISTED_INDICES", 400)
    with pytest.raises(IntractableError, match=r"at least [1-2]\d\d tuples, and at most 100 "):
        tuple_orbits(COMPLETE, [(0, 1, 2, 3)], list(find_generators(COMPLETE)))


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (3, TypeError, "tuples must be a list of tuples"),
        ((0, 1), ValueError, r"tuples\[0\] must be a tuple .* in a list too"),
        ([(0,), ()], ValueError, r"tuples\[1\] must be a tuple of one or more"),
        ([(0, 30)], ValueError, r"tuples\[0\] must hold indices from 0 to 29"),
        ([(0.5, 1)], TypeError, r"tuples\[0\] must hold integers"),
        ([range(21)], IntractableError, r"2\^21.0 assignments"),
    ],
)
def test_bad_tuples_are_named(given, error, message):
    with pytest.raises(error, match=message):
        tuple_orbits(jaxmc.ising(30), given)


def test_shares_take_one_flat_configuration():
    with pytest.raises(ValueError, match=r"states must be .* shape \(4,\), got shape \(2, 2\)"):
        tuple_orbits(jaxmc.ising((2, 2)), [(0, 1)])[0].shares(np.zeros((2, 2), int))
