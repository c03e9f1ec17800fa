import itertools

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.models.fingerprint import fingerprint


def network(people, towns, formula="1 Lives(p, t) => Big(t)"):
    return jaxmc.markov_logic(
        f"person = {{{people}}}\ntown = {{{towns}}}\n"
        f"Lives(person, town)\nBig(town)\nRich(person)\n{formula}"
    )


def test_lattices_with_the_same_sites_differ():
    models = [
        jaxmc.ising((4, 4)),
        jaxmc.ising((4, 4), periodic=False),
        jaxmc.ising((4, 4), next_nearest=1.0),
        jaxmc.ising((4, 4), lattice="triangular"),
        jaxmc.ising((4, 2), lattice="honeycomb"),
        jaxmc.ising((4, 4), evidence={(0, 0): 1}),
        jaxmc.potts((4, 4), 2),
    ]
    assert len(set(map(fingerprint, models))) == len(models)


@pytest.mark.parametrize(
    "arguments",
    [
        [("A, B", "X, Y, Z"), ("A, B, C", "X, Y")],
        [(people, "X", "1 Rich(A)") for people in ("A, B", "B, A")],
    ],
    ids=["sizes of the domains", "order of the constants"],
)
def test_networks_with_the_same_formulas_and_number_of_atoms_differ(arguments):
    one, other = itertools.starmap(network, arguments)
    worlds = np.random.default_rng(0).integers(2, size=(16, one.size))
    assert not np.array_equal(one.energy(worlds), other.energy(worlds))
    assert fingerprint(one) != fingerprint(other)


@pytest.mark.parametrize("build", [lambda: jaxmc.ising((4, 4), 0.1), lambda: network("A", "X, Y")])
def test_a_model_keeps_it_when_built_again_or_put_on_a_device(build):
    assert fingerprint(build()) == fingerprint(jax.device_put(build()))
