import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.symmetry import describe_symmetry, find_generators, find_orbits
from jaxmc.symmetry.renaming import renaming_group
from jaxmc.symmetry.verify import evidence_labels
from tests.symmetry import oracles
from tests.symmetry.oracles import smokers

TRANSITIVE = "1.0 Friends(x,y) ^ Friends(y,z) => Friends(x,z)"
# A table for this formula would have 2^30 entries.
WIDE = "0.5 EXIST y Friends(x,y)"


def renamings(model):
    return renaming_group(model.structure, evidence_labels(model))


def friendships(*pairs):
    return {f"Friends(P{one},P{two})": True for one, two in pairs}


def test_a_hundred_smokers_have_four_orbits(without_igraph):
    model = smokers(100, TRANSITIVE)
    assert find_orbits(model).sizes.tolist() == [100, 100, 100, 9900]
    assert describe_symmetry(model).startswith("renamings of constants")
    assert find_orbits(smokers(3)).sizes.tolist() == [3, 3, 3, 6]


@pytest.mark.parametrize(
    ("options", "classes"),
    [
        ({"extra": "1 Cancer(P1)"}, [0, 1, 0, 0, 0]),
        ({"extra": "1 x = P1 v Cancer(x)"}, [0, 1, 0, 0, 0]),
        ({"extra": "1 Cancer(+x)"}, [0, 1, 2, 3, 4]),
        ({"extra": "Boss(person, person!)"}, [0, 1, 2, 3, 4]),
        ({"extra": "hue = {Red, Tan}\nLikes(person, hue!)"}, [0, 0, 0, 0, 0]),
        ({"evidence": "Cancer(P0)\nCancer(P2)\n!Cancer(P3)"}, [0, 1, 0, 2, 1]),
        ({"evidence": friendships((0, 1))}, [0, 1, 2, 2, 2]),
        ({"evidence": friendships((0, 1), (1, 0))}, [0, 0, 1, 1, 1]),
        ({"evidence": friendships((0, 1), (0, 2), (3, 3))}, [0, 1, 1, 2, 3]),
        ({"evidence": friendships((0, 1), (1, 2), (2, 0))}, [0, 1, 2, 3, 3]),
        ({"evidence": friendships(*itertools.permutations(range(3), 2))}, [0, 0, 0, 1, 1]),
        ({"evidence": friendships((0, 1)), "closed_world": ["Friends"]}, [0, 1, 2, 2, 2]),
        ({"evidence": "?Cancer(P1)", "closed_world": ["Cancer"]}, [0, 1, 0, 0, 0]),
    ],
)
def test_which_people_are_exchangeable(options, classes):
    assert renamings(smokers(5, **options)).orbits.index[:5].tolist() == classes


def test_later_evidence_is_kept_too():
    model = smokers(4).with_evidence({"Cancer(P0)": True, "Cancer(P1)": True, "Cancer(P2)": False})
    assert find_orbits(model).index[:4].tolist() == [0, 0, 1, 2]


def test_the_ground_search_adds_what_no_swap_of_two_people_gives():
    model = smokers(5, evidence=friendships((0, 1), (1, 2), (2, 0)), closed_world=["Friends"])
    assert find_orbits(model).index.tolist() == [0, 0, 0, 1, 1, 2, 2, 2, 3, 3]
    assert "coloured graph" in describe_symmetry(model)


def test_tracing_hides_only_the_values_of_later_evidence():
    model = smokers(4, evidence="Smokes(P0)\nSmokes(P1)")
    index = jax.jit(lambda traced: find_orbits(traced).index)
    np.testing.assert_array_equal(index(model), find_orbits(model).index)
    later = model.with_evidence({"Cancer(P2)": True, "Cancer(P3)": False})
    assert index(later)[:4].tolist() == [0, 0, 1, 2]


FORMULAS = [
    "0.7 S(x) ^ F(x,y) => S(y)",
    "-0.4 F(x,y) <=> F(y,x)",
    "0.9 EXIST y F(x,y) ^ !S(y)",
    "0.3 F(x,y) ^ F(y,z) => F(x,z)",
    "1.2 x != y ^ K(x,y) => S(x)",
    "0.6 K(x,y) ^ F(y,x)",
    "0.8 F(x,B) v S(x)",
    "0.5 H(x,Red) ^ S(x)",
    "S(x) v F(x,x) v H(x,Tan).",
]


@st.composite
def networks(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    declarations = "p = {A, B, C}\nh = {Red, Tan}\nS(p)\nF(p,p)\nK(p,p)\nH(p,h!)\n"
    text = declarations + "\n".join(random.choice(FORMULAS, 4, replace=False))
    planted, given_at = dict(zip("ABC", random.permutation(list("ABC")), strict=True)), {}
    for _ in range(random.integers(4)):
        name, (one, two) = random.choice(list("SFKH")), random.choice(list("ABC"), 2)
        value, stage = name == "H" or random.random() < 0.5, name != "K" and random.random() < 0.4
        for _ in range(random.integers(1, 4)):
            atom = {"S": f"S({one})", "H": f"H({one},Tan)"}.get(name, f"{name}({one},{two})")
            given_at[atom], one, two = (bool(value), stage), planted[one], planted[two]
    first, later = (
        {atom: value for atom, (value, stage) in given_at.items() if stage == wanted}
        for wanted in (False, True)
    )
    return jaxmc.markov_logic(text, evidence=first, closed_world=["K"]).with_evidence(later)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(networks(), st.permutations(range(15)))
def test_orbits_of_random_networks_share_their_exact_marginals(model, variables):
    oracles.assert_orbits_share_marginals(model, variables[:3])
    verified = find_orbits(model, list(find_generators(model)))
    np.testing.assert_array_equal(find_orbits(model).index, verified.index)


def test_given_generators_are_verified_on_the_clauses():
    model = smokers(30, WIDE)
    generators = list(find_generators(model))
    assert jax.eval_shape(lambda traced: find_orbits(traced, generators), model).count == 4
    only_smokes = np.r_[1, 0, 2 : model.size]
    with pytest.raises(ValueError, match=r"symmetry\[0\] must keep the ground .*Smokes\(P[01]\)"):
        find_orbits(model, [only_smokes])


def test_small_networks_also_accept_what_holds_only_for_their_weights():
    model = jaxmc.markov_logic("p = {A}\nS(p)\nC(p)\n1 S(x)\n1 C(x)")
    assert find_orbits(model).count == 2
    assert find_orbits(model, [[1, 0]]).count == 1
    with pytest.raises(ValueError, match="must keep the energy"):
        find_orbits(model.with_weights([1.0, 2.0]), [[1, 0]])
    with pytest.raises(ValueError, match="must keep the energy"):
        jax.eval_shape(lambda traced: find_orbits(traced, [[1, 0]]), model)
