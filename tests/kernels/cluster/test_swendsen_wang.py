import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.exact import ising_torus
from jaxmc.kernels.swendsen_wang import SwendsenWang
from jaxmc.models.potts import potts_graph
from tests.kernels.harness import (
    CHAINS,
    FALSE_ALARM_RATE,
    assert_exact,
    disordered_ising,
    disordered_potts,
    random_spins,
    run,
    run_chains,
)
from tests.kernels.test_conformance import assert_uncorrelated

pytestmark = pytest.mark.slow

ISING = disordered_ising((3, 3), (True, False), evidence={4: -1})
POTTS = disordered_potts((2, 1, 3), 3, (True, True, False))
# A triangle, a repeated edge and an isolated vertex.
EDGES = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 2)]
GRAPH = potts_graph(
    EDGES, 4, [1.0, 0.6, 1.4, 0.5, 0.9], [0.0, 0.4, -0.3, 0.1], size=5, evidence={1: 2}
)


def replaced(model, **parameters):
    """The same structure, and so the same compiled program."""
    return dataclasses.replace(model, **{name: np.asarray(x) for name, x in parameters.items()})


def with_pinned_corners(model):
    field = model.field.copy()
    field[0, 0], field[-1, -1] = 300, -300
    return replaced(model, field=field)


MODELS = {
    "ising": ISING,
    "ising, no field": replaced(ISING, field=0 * ISING.field),
    "ising, strong fields": with_pinned_corners(ISING),
    "potts, both signs": POTTS,
    "potts, one sign": replaced(POTTS, coupling=abs(POTTS.coupling)),
    "potts, no field": replaced(POTTS, coupling=-abs(POTTS.coupling), field=0 * POTTS.field),
    "potts graph": GRAPH,
    "triangular": jaxmc.ising((3, 2), 0.4, 0.2, (True, False), lattice="triangular"),
    "no edges, a full byte of states": potts_graph([], 128, fields=np.linspace(0, 2, 128), size=1),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_chains_follow_the_exact_law(model):
    assert_exact(SwendsenWang, model)


def test_a_lattice_of_several_tiles_has_the_exact_critical_energy():
    shape, beta = (20, 18), 0.4406868
    model = jaxmc.ising(shape)
    start = np.ones((256, *shape))
    _, energy, magnetization = run(SwendsenWang, model, (beta,), start=start, sweeps=40)
    exact = ising_torus(shape, beta).energy
    assert stats.ttest_1samp(energy / model.size, exact).pvalue > FALSE_ALARM_RATE
    # Single flips would still remember the start.
    assert stats.ttest_1samp(magnetization, 0).pvalue > FALSE_ALARM_RATE


def test_a_frozen_potts_ferromagnet_takes_every_state_in_one_sweep():
    model = replaced(POTTS, coupling=np.ones_like(POTTS.coupling), field=0 * POTTS.field)
    spins, *_ = run(SwendsenWang, model, (50.0,), start=np.zeros((CHAINS, *model.shape)), sweeps=1)
    flat = spins.reshape(CHAINS, -1)
    assert (flat == flat[:, :1]).all()
    assert stats.chisquare(np.bincount(flat[:, 0], minlength=3)).pvalue > FALSE_ALARM_RATE


def test_no_two_sites_chains_or_sweeps_share_random_bits():
    start = ISING.clamp(np.ones((CHAINS, *ISING.shape), np.int8))
    sweeps = [run(SwendsenWang, ISING, (0.0,), start=start, sweeps=n)[0] for n in (1, 2)]
    free = np.delete(np.stack(sweeps, axis=1).reshape(CHAINS, 2, -1), ISING.observed, axis=2)
    assert_uncorrelated(free.reshape(CHAINS // 4, -1))


@pytest.mark.parametrize("model", [POTTS, GRAPH], ids=["lattice", "graph"])
def test_a_chain_ignores_the_state_and_beta_of_all_others(model):
    model = replaced(model, coupling=abs(model.coupling))
    start, kept = random_spins(model, CHAINS), np.arange(CHAINS) % 3 == 0
    shuffled = start.copy()
    shuffled[~kept] = start[~kept][::-1]
    first, *_ = run(SwendsenWang, model, (0.9, 0.9, 0.9), start=start, sweeps=3)
    second, *_ = run(SwendsenWang, model, (0.9, -2.0, 0.1), start=shuffled, sweeps=3)
    np.testing.assert_array_equal(first[kept], second[kept])
    assert (first[~kept] != second[~kept]).any()


def test_a_chain_ignores_its_place_in_the_batch_and_vmap():
    start, beta = random_spins(ISING, 6), np.linspace(-1, 1, 6)
    keys, kernel = jax.random.split(jax.random.key(0), 6), SwendsenWang.for_model(ISING)

    def sweep(keys, beta, spins):
        return kernel.sweep(keys, kernel.prepare(ISING, beta), kernel.encode(ISING, spins))

    def together_and_alone(*arguments):
        return sweep(*arguments), jax.vmap(sweep)(*(each[:, None] for each in arguments))[:, 0]

    options = {"xla_backend_optimization_level": 0}
    together, alone = jax.jit(together_and_alone, compiler_options=options)(keys, beta, start)
    np.testing.assert_array_equal(together, alone)
    assert (together != ISING.states_of(start)).any()


@pytest.mark.parametrize("model", [ISING, GRAPH], ids=["lattice", "graph"])
def test_it_lowers_for_accelerators_and_keeps_its_types_in_float64(model):
    kernel, model = SwendsenWang.for_model(model), jax.tree.map(np.array, model)
    arguments = model, np.ones(4), random_spins(model, 4), 5, np.uint32([0, 1])
    with jax.enable_x64():
        exported = jax.export.export(jax.jit(run_chains), platforms=["cuda", "tpu"])
        program = exported(kernel, *arguments)
    assert [each.dtype for each in program.out_avals[:2]] == [model.dtype, np.float64]
    assert "stablehlo.while" in program.mlir_module()
    assert not re.search(
        r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", program.mlir_module()
    )


@pytest.mark.parametrize(
    "model",
    [
        jaxmc.ising((5, 1, 2, 3), -0.7, 0.3, (False, True, True, True)),
        jaxmc.potts((4, 3), 5, 0.6, np.linspace(-1, 2, 5), (True, False)),
        potts_graph(EDGES, 128, 1.5, np.linspace(0, 1, 128), size=5),
        jaxmc.ising((3, 4), 0.4, -0.2, lattice="honeycomb"),
    ],
    ids=lambda model: model.describe(),
)
def test_counting_gives_a_uniform_model_its_energy_and_magnetization(model):
    kernel, spins = SwendsenWang.for_model(model), random_spins(model, 8)
    found = jax.jit(kernel.measure)(model, None, kernel.encode(model, spins))
    expected = model.energy(spins), model.magnetization(spins)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_gradient_passes_by_the_sweeps():
    keys, kernel = jax.random.split(jax.random.key(0), 2), SwendsenWang()

    def energy(coupling):
        model = jaxmc.ising((4, 4), coupling)
        parameters = kernel.prepare(model, np.full(2, 0.4))
        state = jax.lax.fori_loop(
            0, 2, lambda _, old: kernel.sweep(keys, parameters, old), np.ones((2, 4, 4), np.int8)
        )
        return kernel.measure(model, parameters, state)[0].sum()

    value, slope = jax.jit(jax.value_and_grad(energy))(2.0)
    assert value == 2 * slope != 0


def test_other_models_are_told_what_to_use():
    with pytest.raises(
        ValueError, match=r'needs an Ising or Potts .* factor graph.*kernel="gibbs"'
    ):
        SwendsenWang.for_model(jaxmc.factor_graph([2], []))


def test_a_batch_too_large_for_its_labels_is_refused():
    model = jaxmc.ising((2**14, 2**14))
    spins = jax.ShapeDtypeStruct((4, *model.shape), np.int8)
    with pytest.raises(ValueError, match=r"fewer than 2\^30 sites in a batch, got 4 chains"):
        jax.eval_shape(SwendsenWang.for_model(model).encode, model, spins)


def test_a_batch_with_too_many_edges_to_number_is_refused():
    model, chains = jaxmc.ising_graph([(0, 1)] * 2**12), 2**20
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), chains))
    state = jax.ShapeDtypeStruct((chains, 2), np.int8)
    with pytest.raises(ValueError, match=r"fewer than 2\^32 edges in a batch, got 1048576 chains"):
        jax.eval_shape(SwendsenWang().sweep, keys, (model, np.ones(chains)), state)
