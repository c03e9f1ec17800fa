"""Couplings of one magnitude and either sign, on the packed kernel."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.kernels import PackedGibbs
from jaxmc.kernels.lattice import LatticeGibbs
from jaxmc.kernels.select import select_bounding_kernel, select_kernel
from jaxmc.models.ising import BimodalIsing, spin_glass
from jaxmc.partition.reduction import reduce_model
from jaxmc.sampling.diagnostics import Problem
from tests.kernels.annealing import QUICKLY, assert_lowers_for_accelerators
from tests.kernels.harness import (
    assert_exact,
    assert_measured,
    bimodal_ising,
    random_spins,
    run_chains,
)

pytestmark = pytest.mark.slow

KEY, SEED = jax.random.key(0), np.uint32([0, 1])
GLASS = bimodal_ising((4, 2), (False, True))
# The quickest to compile. Its last entry lies past the edge.
CHAIN = bimodal_ising((4,), False)


def with_bond(model, place, value):
    coupling = np.array(model.coupling)
    coupling[place] = value
    return dataclasses.replace(model, coupling=coupling)


def hinted(model):
    return BimodalIsing(None, model.structure, model.coupling, model.field)


@pytest.mark.parametrize(
    "model",
    [GLASS, bimodal_ising((64, 1, 2)), bimodal_ising((4, 2, 4), magnitude=0.3)],
    ids=lambda model: model.structure.describe(),
)
def test_chains_follow_the_exact_distribution(model):
    assert type(select_kernel(model)) is PackedGibbs
    assert_exact(PackedGibbs, model)


def test_concrete_couplings_are_judged_by_the_bonds_that_exist_and_not_by_the_hint():
    assert PackedGibbs.suits(with_bond(GLASS, (0, 3, 1), 7.0))
    assert PackedGibbs.suits(with_bond(bimodal_ising((1, 4)), (0, 0, 0), 7.0))
    for place in [(0, 0, 0), (0, 2, 1), (1, 3, 1)]:
        broken = hinted(with_bond(GLASS, place, 0.5 + 1e-12))
        assert type(select_kernel(broken)) is LatticeGibbs
        with pytest.raises(ValueError, match="couplings of one magnitude"):
            PackedGibbs.for_model(broken)


def test_traced_couplings_are_packed_only_on_the_hint_or_on_request():
    def choose(key, plain):
        glasses = [spin_glass(key, (4, 4), each) for each in ("bimodal", "gaussian")]
        return *map(select_kernel, [*glasses, plain]), PackedGibbs.for_model(plain)

    kernels = jax.eval_shape(choose, KEY, GLASS)
    assert list(map(type, kernels)) == [PackedGibbs, LatticeGibbs, LatticeGibbs, PackedGibbs]


def test_one_kernel_serves_a_stack_of_models_and_gives_nan_for_one_that_it_does_not_fit():
    flipped = with_bond(CHAIN, (0, 1), -CHAIN.coupling[0, 1])
    models = [CHAIN, with_bond(flipped, (0, 3), 7.0), with_bond(CHAIN, (0, 2), 0.6)]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *models)

    def run_one(model):
        kernel = PackedGibbs.for_model(CHAIN)
        return run_chains(kernel, model, np.ones(32), random_spins(CHAIN, 32), 3, SEED)

    results = jax.tree.map(np.asarray, jax.jit(jax.vmap(run_one), compiler_options=QUICKLY)(stack))
    for place in (0, 1):
        assert_measured(models[place], *(each[place] for each in results))
    assert np.isnan(results[1][2]).all()
    assert_lowers_for_accelerators(run_one, CHAIN)


def test_a_run_on_a_false_hint_is_flagged():
    def problems(model):
        return jaxmc.sample(KEY, model, 0.3, sweeps=20, warmup=0).problems

    problems = jax.jit(problems, compiler_options=QUICKLY)
    assert not problems(hinted(CHAIN)) & Problem.NOT_FINITE
    assert problems(hinted(with_bond(CHAIN, (0, 2), 0.6))) & Problem.NOT_FINITE


def test_annealing_keeps_signed_couplings_on_the_lattice_with_the_same_z():
    assert type(select_bounding_kernel(GLASS)) is PackedGibbs
    for model in (GLASS, jaxmc.potts((4, 2), 2, GLASS.coupling, 0.3, (False, True))):
        reduced = reduce_model(model, model.factors())
        assert type(select_kernel(reduced.model)) is PackedGibbs
        log_z = eliminate(reduced.model, 0.7).log_z + 0.7 * reduced.constant
        assert log_z == pytest.approx(eliminate(model, 0.7).log_z, rel=1e-12)
