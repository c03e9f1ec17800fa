"""What every kernel promises. A kernel is tested here by being listed in the selection table."""

import dataclasses
import os
import re

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.kernels import PackedGibbs
from jaxmc.kernels.clauses import ClauseGibbs
from jaxmc.kernels.dense import DenseGibbs
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.kernels.ising_graph import IsingGraphGibbs
from jaxmc.kernels.lattice import LatticeGibbs
from jaxmc.kernels.mc_sat import MCSat
from jaxmc.kernels.select import KERNELS, first_accepted, select_kernel
from jaxmc.kernels.swendsen_wang import SwendsenWang
from jaxmc.support.platforms import building_for
from tests.kernels.annealing import assert_unbiased
from tests.kernels.harness import (
    BETAS,
    CHAINS,
    FALSE_ALARM_RATE,
    assert_exact,
    assert_same_in_both_forms,
    bimodal_graph,
    bimodal_ising,
    diluted_ising,
    disordered_ising,
    machine,
    random_spins,
    run,
    run_chains,
)

pytestmark = pytest.mark.slow

# A kernel is tested on the first of these that it accepts.
MODELS = [
    disordered_ising((4, 3), (False, True), evidence={0: 1, 10: -1}),
    machine(),
    bimodal_ising((8, 2), (False, True), magnitude=0.3),
    jaxmc.ising((3, 3), 0.3, 0.2, lattice="triangular", evidence={4: -1}),
]
# The packed kernel has a path for each layout, and one for Potts states.
PACKED_ISING = {
    "odd": diluted_ising((3, 3), evidence={4: 1}),
    "supercell": jaxmc.ising((2, 2), 0.4, 0.2, lattice="honeycomb", periodic=(True, False)),
    "graph": bimodal_graph(),
}
PACKED_PATHS = PACKED_ISING | {"Potts": jaxmc.potts((6,), 3, 0.8, [0.0, 0.3, -0.2])}


def over(rows, paths=PACKED_PATHS):
    cases = [
        pytest.param(row.kernel, first_accepted(row.kernel, MODELS), id=row.kernel.__name__)
        for row in rows
    ]
    cases += [
        pytest.param(PackedGibbs, model, id=f"Packed {name}") for name, model in paths.items()
    ]
    return pytest.mark.parametrize(("kernel_type", "model"), cases)


every_kernel = over(KERNELS)


@every_kernel
def test_chains_follow_the_exact_distribution(kernel_type, model):
    assert_exact(kernel_type, model, sweeps=80)


@every_kernel
def test_annealing_weights_are_unbiased(kernel_type, model):
    assert_unbiased(kernel_type.for_model(model), model, (0.1, 0.3, 0.45))


@every_kernel
def test_no_two_chains_share_random_bits(kernel_type, model):
    start = np.repeat(random_spins(model, 1), CHAINS, axis=0)
    spins, *_ = run(kernel_type, model, (0.0,), start=start, sweeps=1)
    moved = np.delete((spins != start).reshape(CHAINS // 32, 32, -1), model.observed, axis=2)
    # Each column is one site of one of 32 neighbouring chains, which cover any word.
    columns, chain = moved.reshape(len(moved), -1), np.arange(32).repeat(moved.shape[2])
    assert np.abs(np.corrcoef(columns.T)[chain[:, None] != chain[None]]).max() < 0.5


def assert_uncorrelated(signs):
    """No two columns of fair signs agree or disagree more often than chance allows."""
    signs = signs.astype(np.float32)
    pairs = np.triu_indices(signs.shape[1], 1)
    agreements = (len(signs) + np.abs(signs.T @ signs)[pairs].max()) / 2
    assert 2 * stats.binom.sf(agreements - 1, len(signs), 0.5) > FALSE_ALARM_RATE / len(pairs[0])


@over((row for row in KERNELS if row.name in ("gibbs", "mc-sat")), PACKED_ISING)
def test_no_two_sites_chains_or_sweeps_share_random_bits(kernel_type, model):
    # At beta 0 a spin is one of its random bits. 32 neighbouring chains cover any word.
    sweeps = np.stack([run(kernel_type, model, (0.0,), sweeps=n)[0] for n in (1, 2)], axis=1)
    free = np.delete(sweeps.reshape(CHAINS, 2, -1), model.observed, axis=2)
    assert_uncorrelated(free.reshape(CHAINS // 32, -1))
    assert_uncorrelated(free.reshape(CHAINS, -1))


def test_the_32_slabs_of_a_word_share_no_random_bits():
    spins, *_ = run(PackedGibbs, jaxmc.ising((64, 2)), (0.0,), sweeps=1)
    assert_uncorrelated(spins.reshape(CHAINS, -1))


@every_kernel
def test_a_chain_ignores_the_state_and_beta_of_all_others(kernel_type, model):
    start, kept = random_spins(model, CHAINS), np.arange(CHAINS) % 3 == 0
    shuffled = start.copy()
    shuffled[~kept] = start[~kept][::-1]
    first, *_ = run(kernel_type, model, (0.9, 0.9, 0.9), start=start, sweeps=2)
    second, *_ = run(kernel_type, model, (0.9, -2.0, 0.1), start=shuffled, sweeps=2)
    np.testing.assert_array_equal(first[kept], second[kept])
    assert (first[~kept] != second[~kept]).any()


@every_kernel
def test_a_batch_can_be_cut_at_a_multiple_of_chain_multiple(kernel_type, model):
    whole, *_ = run(kernel_type, model, sweeps=3)
    few = kernel_type.for_model(model).chain_multiple
    part, *_ = run(kernel_type, model, start=random_spins(model, CHAINS)[:few], sweeps=3)
    np.testing.assert_array_equal(part, whole[:few])


@every_kernel
def test_optimised_code_draws_the_same_states(kernel_type, model):
    """The other tests here run unoptimised code. This one asks for the compiler that users get."""
    options = {"xla_backend_optimization_level": 3, "xla_cpu_prefer_vector_width": 512}
    if "xla_cpu_use_fusion_emitters" in os.environ["XLA_FLAGS"]:
        options["xla_cpu_use_fusion_emitters"] = True
    beta, start = np.resize(BETAS, CHAINS), random_spins(model, CHAINS)
    arguments = kernel_type.for_model(model), model, beta, start, 3, np.uint32([0, 1])
    optimised, *_ = jax.jit(run_chains, compiler_options=options)(*arguments)
    np.testing.assert_array_equal(optimised, run(kernel_type, model, sweeps=3)[0])


@every_kernel
def test_new_parameters_change_the_result_without_compiling(kernel_type, model):
    original, *_ = run(kernel_type, model, sweeps=2)
    changed = [
        dataclasses.replace(model, coupling=np.asarray(-model.coupling)),
        dataclasses.replace(model, field=np.asarray(-model.field)),
    ]
    if model.evidence is not None:
        changed.append(model.with_evidence((model.observed, -model.evidence.values)))
    with jax.no_tracing():
        results = [run(kernel_type, each, sweeps=2) for each in changed]
        results.append(run(kernel_type, model, (0.1,), sweeps=2))
        results.append(run(kernel_type, model, sweeps=2, seed=1))
    assert all((spins != original).any() for spins, *_ in results)


@every_kernel
def test_types_stay_consistent_in_float64(kernel_type, model):
    # A copy, since JAX may still hold a float32 version of these very arrays.
    model = jax.tree.map(np.array, model)
    arguments = model, np.ones(32), random_spins(model, 32), 5, np.uint32([0, 1])
    with jax.enable_x64():
        spins, energy, _ = jax.eval_shape(run_chains, kernel_type.for_model(model), *arguments)
    assert (spins.dtype, energy.dtype) == (model.dtype, np.float64)


@every_kernel
def test_the_accelerators_form_draws_the_same_states(kernel_type, model):
    assert_same_in_both_forms(kernel_type, model)


@every_kernel
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@building_for("gpu")
def test_a_sweep_lowers_for_accelerators_with_nothing_that_stalls_them(
    kernel_type, model, platform
):
    kernel, keys = kernel_type.for_model(model), jax.random.split(jax.random.key(0), 32)
    parameters = jax.eval_shape(kernel.prepare, model, np.ones(32))
    state = jax.eval_shape(lambda: kernel.encode(model, random_spins(model, 32)))

    @jax.jit
    def step(keys, parameters, state):
        state = kernel.sweep(keys, parameters, state)
        return state, kernel.measure(model, parameters, state)

    text = jax.export.export(step, platforms=[platform])(keys, parameters, state).mlir_module()
    assert "stablehlo.xor" in text
    assert not re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)|[<x]f64>", text)
    if kernel_type is SwendsenWang:  # Labelling clusters takes branches and scatters.
        return
    assert "stablehlo.case" not in text
    # The clause kernels decode the variables of a factor graph by a sorted segment sum.
    assert "stablehlo.scatter" not in text or kernel_type in (ClauseGibbs, MCSat)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (jaxmc.ising((6, 1, 4), field=0.1, periodic=False), PackedGibbs),
        (jaxmc.ising((4, 5), evidence={0: 1}), PackedGibbs),
        (jaxmc.ising((4, 4), field=np.arange(16).reshape(4, 4)), LatticeGibbs),
        (jaxmc.ising((4, 4), coupling=np.arange(32).reshape(2, 4, 4)), LatticeGibbs),
        (jaxmc.potts((4, 4), states=3), PackedGibbs),
        (jaxmc.potts((4, 4), states=4), LatticeGibbs),
        (jaxmc.ising_graph([(n, n + 1) for n in range(255)]), PackedGibbs),
        (jaxmc.ising_graph([(0, 1)]), IsingGraphGibbs),
        (jaxmc.factor_graph([2], []), FactorGraphGibbs),
        (jaxmc.markov_logic("Rain\n1 Rain"), ClauseGibbs),
    ],
)
def test_the_fastest_kernel_that_fits_is_chosen(model, expected):
    assert type(select_kernel(model)) is expected


@pytest.mark.parametrize("kernel_type", [PackedGibbs, LatticeGibbs, IsingGraphGibbs, DenseGibbs])
def test_a_kernel_refuses_a_model_that_it_does_not_fit(kernel_type):
    with pytest.raises(ValueError, match=f"{kernel_type.__name__} needs .* factor graph"):
        kernel_type.for_model(jaxmc.factor_graph([2], []))
