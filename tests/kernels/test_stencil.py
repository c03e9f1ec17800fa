import itertools
import re

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.kernels import PackedGibbs
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.kernels.ising_graph import IsingGraphGibbs
from jaxmc.kernels.select import check_kernel, select_kernel
from jaxmc.kernels.stencil import StencilGibbs
from jaxmc.kernels.supercell import Supercell
from tests.kernels.harness import (
    CHAINS,
    assert_exact,
    assert_measured,
    random_spins,
    run,
    run_chains,
)
from tests.kernels.test_conformance import assert_uncorrelated
from tests.models.unit_cells import disordered

pytestmark = pytest.mark.slow

TRIANGULAR = disordered("triangular", (7, 3), (False, True), evidence={0: 1, 10: -1})
MODELS = {
    "four open slabs, padding, a period of 3 and evidence": TRIANGULAR,
    "two periodic slabs and uniform second neighbours": jaxmc.ising(
        (4, 2), 0.3, 0.2, lattice="honeycomb", next_nearest=-0.15
    ),
    "Potts with a coupling for each bond": disordered(
        "square", (2, 3), (True, False), states=3, second=True
    ),
    "Potts with many states": jaxmc.potts(
        (3, 1), 9, 1.5, np.linspace(-1, 1, 9), lattice="honeycomb"
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_chains_follow_the_exact_distribution(name):
    assert_exact(StencilGibbs, MODELS[name], chains=CHAINS // 4 if "Potts" in name else CHAINS)


def test_long_rows_in_three_dimensions_reach_the_right_neighbours():
    # Rows this long put the words of chains first in memory. Cold chains can only go downhill.
    model = jaxmc.ising((8, 4, 34), 1e3, 10.0, (True, False, True), next_nearest=-7e2)
    results = [run(StencilGibbs, model, (1.0,), chains=4, sweeps=n) for n in range(4)]
    np.testing.assert_array_equal(results[0][0], random_spins(model, 4))
    assert_measured(model, *results[-1])
    assert (np.diff([energy for _, energy, _ in results], axis=0) < 0).all()


@pytest.mark.parametrize("lattice", ["square", "triangular", "honeycomb"])
@pytest.mark.parametrize("second", [None, 1.0])
def test_no_bond_lies_within_a_sublattice_or_reaches_past_the_halo(lattice, second):
    shapes = [*itertools.product([1, 2, 3, 4, 5, 9], repeat=2)]
    shapes += [(3,), (4,), (10,), (2, 3, 4)] if lattice == "square" else []
    second = 1.0 if lattice == "square" else second
    for shape, periodic in itertools.product(shapes, [True, False]):
        structure = jaxmc.ising(
            shape, 1, 0, periodic, lattice=lattice, next_nearest=second
        ).structure
        supercell = Supercell.of(structure)
        sites = np.indices((*shape, structure.sites_per_cell)).reshape(len(shape) + 1, -1)
        colours = np.ravel_multi_index(sites, supercell.shape, mode="wrap")
        assert np.not_equal(*colours[structure.edge_list().T]).all()
        assert all(np.abs(supercell.reached(link)[:, 1:]).max() <= 1 for link in supercell.links)


def test_no_two_sites_chains_or_sweeps_share_random_bits():
    for model in list(MODELS.values())[:2]:
        sweeps = np.stack([run(StencilGibbs, model, (0.0,), sweeps=n)[0] for n in (1, 2)], axis=1)
        free = np.delete(sweeps.reshape(CHAINS, 2, -1), model.observed, axis=2)
        assert_uncorrelated(free.reshape(CHAINS // 4, -1))


def test_a_chain_is_the_same_in_a_batch_of_any_size():
    # One chain also has the other layout, with its word first in memory.
    whole, *_ = run(StencilGibbs, TRIANGULAR, sweeps=3)
    first, *_ = run(StencilGibbs, TRIANGULAR, start=random_spins(TRIANGULAR, CHAINS)[:1], sweeps=3)
    np.testing.assert_array_equal(first, whole[:1])


def test_it_traces_under_vmap_in_float64_and_lowers_for_accelerators():
    kernel, spins = StencilGibbs.for_model(TRIANGULAR), random_spins(TRIANGULAR, 4)

    def chains(model):
        return run_chains(kernel, model, np.ones(4), spins, 5, np.uint32([0, 1]))

    models = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), TRIANGULAR)
    with jax.enable_x64():
        last, energy, _ = jax.eval_shape(jax.vmap(chains), models)
    assert (last.dtype, energy.dtype) == (np.int8, np.float64)
    text = jax.export.export(jax.jit(chains), platforms=["cuda", "tpu"])(TRIANGULAR).mlir_module()
    assert not re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", text)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (jaxmc.ising((4096, 4096), lattice="triangular"), PackedGibbs),
        (jaxmc.ising((35, 99), next_nearest=0.5, periodic=(True, False)), StencilGibbs),
        (jaxmc.potts((101, 101), 5, lattice="honeycomb"), StencilGibbs),
        (jaxmc.potts((101, 101), lattice="triangular", periodic=False), StencilGibbs),
        (jaxmc.ising((13, 13), lattice="triangular"), IsingGraphGibbs),
        (jaxmc.potts((5, 5), next_nearest=0.5), FactorGraphGibbs),
        (jaxmc.potts((2, 2), 128, lattice="honeycomb"), FactorGraphGibbs),
    ],
)
def test_it_is_chosen_where_the_sides_allow(model, expected):
    assert type(select_kernel(model)) is expected


def test_it_refuses_a_model_that_it_does_not_fit_or_was_not_built_for():
    with pytest.raises(ValueError, match=r"StencilGibbs needs .* 13x13 periodic triangular"):
        StencilGibbs.for_model(jaxmc.ising((13, 13), lattice="triangular"))
    with pytest.raises(ValueError, match="kernel must be built for this model"):
        check_kernel(select_kernel(TRIANGULAR), jaxmc.ising((8, 3), lattice="triangular"))
