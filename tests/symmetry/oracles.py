"""Answers by brute force, which share no code with the search."""

import itertools

import numpy as np

import jaxmc
from jaxmc.symmetry import find_generators, find_orbits, tuple_orbits
from tests.models.logic.programs import SMOKERS


def joint(model):
    """The whole distribution, with one axis for each variable."""
    states = np.indices(model.cardinalities.tolist()).reshape(model.size, -1).T
    log_weights = np.zeros(len(states))
    for scopes, tables in model.factor_blocks():
        for scope, table in zip(scopes, np.asarray(tables, float), strict=True):
            log_weights += table[tuple(states[:, scope].T)]
    weights = np.exp(log_weights) * (states[:, model.observed] == model.observed_states).all(axis=1)
    return (weights / weights.sum()).reshape(model.cardinalities)


def searched_orbit(members, generators):
    found, queue = {tuple(members)}, [tuple(members)]
    for each in queue:
        images = {tuple(generator[list(each)].tolist()) for generator in generators} - found
        found |= images
        queue += images
    return found


def whole_group(model, symmetry="auto"):
    return searched_orbit(range(model.size), list(find_generators(model, symmetry)))


def table_symmetries(model):
    """Every permutation that keeps the evidence and the summed table of each set of variables."""
    observed = np.full(model.size, -1)
    observed[model.observed] = model.observed_states

    def totals(images):
        sums = {}
        for scopes, tables in model.factor_blocks():
            for scope, table in zip(images[scopes], tables, strict=True):
                key = tuple(sorted(scope.tolist()))
                sums[key] = sums.get(key, 0.0) + table.transpose(np.argsort(scope))
        return {key: table.tolist() for key, table in sums.items() if table.any()}

    marks, original = np.c_[observed, model.cardinalities], totals(np.arange(model.size))
    return {
        tuple(images.tolist())
        for images in np.array(list(itertools.permutations(range(model.size))))
        if (marks[images] == marks).all() and totals(images) == original
    }


def assert_orbits_share_marginals(model, members):
    """Of each orbit of variables, and of the orbit of one tuple."""
    distribution, axes = joint(model), range(model.size)
    index = find_orbits(model).index
    for variable, first in enumerate(np.unique(index, return_index=True)[1][index].tolist()):
        np.testing.assert_allclose(
            np.einsum(distribution, axes, [variable]), np.einsum(distribution, axes, [first])
        )
    orbit = searched_orbit(members, list(find_generators(model)))
    assert tuple_orbits(model, [members])[0].size == len(orbit)
    expected = np.einsum(distribution, axes, members)
    for image in orbit:
        np.testing.assert_allclose(np.einsum(distribution, axes, image), expected)


def smokers(people, extra="", **options):
    names = ", ".join(f"P{number}" for number in range(people))
    text = f"person = {{{names}}}\n{SMOKERS}{extra}"
    return jaxmc.markov_logic(text, **options)
