import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.kernels import PackedGibbs, tiles
from jaxmc.kernels.select import select_kernel
from tests.kernels.annealing import QUICKLY, assert_unbiased
from tests.kernels.harness import (
    BETAS,
    FALSE_ALARM_RATE,
    assert_exact,
    assert_same_in_both_forms,
    bimodal_ising,
    diluted_ising,
    random_spins,
    run,
    run_chains,
)

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "model",
    [
        jaxmc.ising((4, 2), 0.4, -0.3),
        jaxmc.ising((1, 6), -0.9, 0.4, periodic=False),
        jaxmc.ising((8, 4), 0.5, 0.3, periodic=(False, True)),
        jaxmc.ising((4, 2, 4), -0.3, 0.4, periodic=(False, True, False)),
        jaxmc.ising((64, 2), 0.5, -0.3),
    ],
    ids=lambda model: model.structure.describe(),
)
def test_chains_follow_the_exact_distribution(model):
    assert_exact(PackedGibbs, model)


def test_long_rows_follow_the_exact_distribution():
    # Rows this long put the words of chains first in memory, where short ones put them last.
    assert_exact(PackedGibbs, jaxmc.ising((4, 32), 0.5, 0.2, periodic=(True, False)))


def test_a_huge_field_decides_every_spin():
    spins, *_ = run(PackedGibbs, jaxmc.ising((64, 2), 1.0, -1e5), (1.0, -1.0), sweeps=1)
    assert (spins[0::2] == -1).all()
    assert (spins[1::2] == 1).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_huge_coupling_never_leaves_a_ground_state(sign):
    start = np.full((3 * 2**12, 64, 2), sign)
    spins, energy, _ = run(PackedGibbs, jaxmc.ising((64, 2), 1e5), (1.0,), start=start, sweeps=1)
    assert (spins == sign).all()
    np.testing.assert_allclose(energy, -256e5)


GENERAL = {
    "empty lanes": jaxmc.ising((50, 2), 0.4, 0.2),
    "a short last slab": jaxmc.ising((102, 2), 0.4, 0.2),
    "a short last slab and odd sides": jaxmc.ising((99, 3), 0.4, 0.2),
    "an open odd side": diluted_ising((25, 3), periodic=(False, True), evidence={1: 1, 40: -1}),
    "three odd sides": jaxmc.ising((3, 1, 3, 3), 0.2, 0.1, periodic=(True, True, True, False)),
    "anisotropic": jaxmc.ising((4, 2), np.array([0.5, -0.2])[:, None, None] * np.ones((4, 2))),
    "three fields": jaxmc.ising((4, 2), 0.3, np.arange(8).reshape(4, 2) % 3 - 1.0),
    "triangular": diluted_ising((3, 4), 3, lattice="triangular", periodic=False),
    "next-nearest": jaxmc.ising((4, 4), 0.2, 0.1, next_nearest=-0.3),
    "Potts": jaxmc.potts((2, 4), 3, 0.6, [0, 0.3, -0.2]),
    "diluted Potts": jaxmc.potts(5, 3, [[-1, 0, -1, -1, 0]], 0.4, False, evidence={0: 2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", GENERAL.values(), ids=GENERAL)
def test_any_model_with_few_local_fields_is_packed_and_exact(model):
    assert type(select_kernel(model)) is PackedGibbs
    assert_exact(PackedGibbs, model)
    assert_same_in_both_forms(PackedGibbs, model)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["anisotropic", "three fields", "triangular", "Potts"])
def test_annealing_weights_are_unbiased(name):
    assert_unbiased(PackedGibbs.for_model(GENERAL[name]), GENERAL[name], (0.1, 0.3, 0.45))


@pytest.mark.slow
def test_annealing_counts_no_padding():
    model = jaxmc.ising((102, 3), 0.3, 0.1, periodic=(True, False))
    found = jaxmc.log_partition(KEY, model, 0.8, method="anneal")
    assert found.status == "certified"
    assert found.lower <= jaxmc.exact.eliminate(model, 0.8).log_z <= found.upper


@pytest.mark.parametrize(("betas", "chains_each"), [(BETAS[:1], 1024), (BETAS, 1024)])
def test_knowing_that_chains_share_a_beta_changes_no_draw(betas, chains_each):
    model, beta = bimodal_ising((4, 2)), np.repeat(betas, chains_each)
    kernel = PackedGibbs.for_model(model)
    arguments = model, beta, random_spins(model, len(beta)), 20, np.uint32([0, 1])
    general, special = (
        jax.jit(run_chains, compiler_options=QUICKLY)(each, *arguments)[0]
        for each in (kernel, kernel._for_betas(len(betas), chains_each))
    )
    np.testing.assert_array_equal(general, special)


def test_realizations_that_need_different_masks_share_the_packed_kernel():
    plain = jaxmc.ising((4, 2), np.full((2, 4, 2), 0.4), np.zeros((4, 2)))
    models = [plain, diluted_ising((4, 2))]
    found = jaxmc.sample(KEY, models, 0.7, sweeps=2000)
    assert found.summary().kernel == "PackedGibbs"
    for model, energy, error in zip(models, found.energy, found.energy_error, strict=True):
        assert abs(energy - exact_energy(model, 0.7)) < 4 * error


def exact_energy(model, beta, step=1e-4):
    ends = (jaxmc.exact.eliminate(model, beta + s, marginals=False).log_z for s in (-step, step))
    return np.subtract(*ends) / (2 * step) / model.size


def mattis(shape):
    """A glass that a change of signs turns into the ferromagnet."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], shape)
    return jaxmc.ising(shape, np.stack([signs * np.roll(signs, -1, axis) for axis in (0, 1)]))


def as_graph(model):
    return jaxmc.ising_graph(model.structure.edge_list(), model.edge_couplings())


LARGE = {
    "255x255": (jaxmc.ising((255, 255)), (255, 255)),
    "100x100": (jaxmc.ising((100, 100)), (100, 100)),
    "signs": (mattis((256, 256)), (256, 256)),
    "graph": (as_graph(mattis((61, 64))), (61, 64)),
    "disorder": (diluted_ising((255, 5), evidence=dict.fromkeys(range(0, 1275, 3), 1)), None),
    "triangular": (jaxmc.ising((192, 4), 0.6, 0.1, (False, True), lattice="triangular"), None),
    "Potts": (jaxmc.potts((256, 3), 3, 2.0), None),
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "torus"), LARGE.values(), ids=LARGE)
def test_large_models_agree_with_kaufman_or_elimination(model, torus):
    found = jaxmc.sample(KEY, model, 0.35, sweeps=max(4000, 2 * 10**7 // model.size))
    exact = jaxmc.exact.ising_torus(torus, 0.35).energy if torus else exact_energy(model, 0.35)
    assert (found.summary().kernel, found.converged) == ("PackedGibbs", True)
    assert abs(found.energy - exact) < 4 * found.energy_error < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("pair", [(0.3, 0.1 + 0.2), (0.0, 1e-40)])
def test_fields_that_only_float64_tells_apart_keep_log_z_right(pair):
    model = jaxmc.ising((4, 4), 1.0, np.append(pair, np.ones(14)).reshape(4, 4))
    found = jaxmc.log_partition(KEY, model, 0.3, method="anneal")
    assert found.status == "certified"
    assert found.lower <= jaxmc.exact.eliminate(model, 0.3).log_z <= found.upper


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jaxmc.ising((48, 6), 1.0, 0.1, evidence={(2, 2): 1, (4, 2): -1}),
        jaxmc.potts((5, 4), 3, 1.0, [1e4, 1e4 + 0.5, 1e4], evidence={3: 2}),
    ],
    ids=["Ising", "Potts with a large common field"],
)
def test_annealing_is_right_with_evidence(model):
    found = jaxmc.log_partition(KEY, model, 0.2, method="anneal")
    assert found.status == "certified"
    assert found.lower <= jaxmc.exact.eliminate(model, 0.2).log_z <= found.upper


def test_potts_states_that_tie_are_equally_likely_at_any_beta():
    spins, *_ = run(PackedGibbs, jaxmc.potts((2, 4), 3, 0.0, np.ones(3)), (1e8,), sweeps=1)
    assert stats.chisquare(np.bincount(spins.ravel())).pvalue > FALSE_ALARM_RATE


def test_a_bipartite_graph_sums_its_spins_out_over_several_tiles(monkeypatch):
    monkeypatch.setattr(tiles.tile_variables, "__defaults__", (0, False))
    edges = [(0, 2), (0, 3), (0, 4), (1, 4), (1, 5), (1, 6), (1, 7)]
    model = jaxmc.ising_graph(edges, 0.5 * np.array([1, -1, 1, 1, -1, 1, 1]), 0.2)
    kernel = PackedGibbs.for_model(model)
    assert kernel.layout.groups > 2
    assert kernel._sums_out(model)
    assert_unbiased(kernel, model, (0.1, 0.3, 0.45))
