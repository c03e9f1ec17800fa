"""Drive a kernel through its protocol, and compare its chains with the exact distribution."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from jaxmc.exact import eliminate, enumerate_configurations
from jaxmc.kernels.random_bits import chain_keys
from jaxmc.support.platforms import building_for

FALSE_ALARM_RATE = 1e-4
# Three betas in turn share no period with a word, so every lane meets each beside the others.
BETAS = (0.7, -0.5, 0.0)
CHAINS = 3 * 2**12
SWEEPS = 40
_MOST_CELLS = 2**10


def run_chains(kernel, model, beta, spins, sweeps, seed):
    """The last configurations, with the kernel's own energies and magnetisations."""
    parameters = kernel.prepare(model, beta)
    numbers = jnp.arange(len(beta), dtype=jnp.uint32)

    def step(done, carry):
        state, keys = carry
        return kernel.sweep(keys, parameters, state), chain_keys(seed, done + 1, numbers)

    initial = kernel.encode(model, spins), chain_keys(seed, 0, numbers)
    state, _ = jax.lax.fori_loop(0, sweeps, step, initial)
    return kernel.decode(model, state), *kernel.measure(model, parameters, state)


# These runs are so short that nearly all their time goes to compiling.
_compiled_run = jax.jit(run_chains, compiler_options={"xla_backend_optimization_level": 0})


def run(kernel_type, model, betas=BETAS, *, chains=CHAINS, sweeps=SWEEPS, start=None, seed=0):
    start = random_spins(model, chains) if start is None else start.astype(model.dtype)
    beta = np.resize(np.asarray(betas, float), len(start))
    seed = np.array([seed, 1], np.uint32)
    results = _compiled_run(kernel_type.for_model(model), model, beta, start, sweeps, seed)
    return jax.tree.map(np.asarray, results)


def random_spins(model, chains):
    states = np.random.default_rng(0).integers(model.cardinalities, size=(chains, model.size))
    states[:, model.observed] = model.observed_states
    return model.values_of(states).astype(model.dtype).reshape(chains, *model.shape)


def disordered_ising(shape, periodic=True, **options):
    rng = np.random.default_rng(1)
    coupling, field = rng.normal(0, 0.6, (len(shape), *shape)), rng.normal(0, 0.5, shape)
    return jaxmc.ising(shape, coupling, field, periodic, **options)


def bimodal_ising(shape, periodic=True, magnitude=0.5, field=0.3):
    signs = np.random.default_rng(5).choice([-1, 1], (len(shape), *shape))
    return jaxmc.ising(shape, magnitude * signs, field, periodic)


def diluted_ising(shape, kinds=None, **options):
    """Couplings of -J, 0 and J, and two fields."""
    rng = np.random.default_rng(6)
    coupling = 0.4 * rng.choice([-1, 0, 1], (kinds or len(shape), *shape))
    return jaxmc.ising(shape, coupling, rng.choice([-0.3, 0.5], shape), **options)


def bimodal_graph():
    """A triangle with a tail, a repeated edge, an edge of coupling 0, and a spin on its own."""
    edges = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (0, 1), (4, 5)]
    couplings = 0.4 * np.array([1, -1, 1, 1, -1, 1, 0])
    return jaxmc.ising_graph(edges, couplings, 0.2, size=7, evidence={4: 1})


def disordered_potts(shape, states, periodic=True, **options):
    rng = np.random.default_rng(2)
    coupling, field = rng.normal(0, 1, (len(shape), *shape)), rng.normal(0, 0.7, (*shape, states))
    return jaxmc.potts(shape, states, coupling, field, periodic, **options)


def machine():
    """Two interleaved layers, with a repeated edge, a spin on its own, and evidence in each."""
    rng = np.random.default_rng(4)
    edges = [*itertools.product([0, 2, 5], [1, 3, 4, 6]), (3, 2)]
    couplings, fields = rng.normal(0, 0.6, len(edges)), rng.normal(0, 0.5, 8)
    return jaxmc.ising_graph(edges, couplings, fields, evidence={2: -1, 4: 1})


def states_of(model, spins):
    return model.states_of(spins.reshape(len(spins), -1).astype(np.int64))


def energies(model, spins):
    states, total = states_of(model, spins), np.zeros(len(spins))
    for scopes, tables in model.factor_blocks():
        columns = (states[:, variables] for variables in scopes.T)
        total -= np.asarray(tables)[(np.arange(len(scopes))[None], *columns)].sum(axis=1)
    return total


def assert_exact(kernel_type, model, betas=BETAS, *, chains=CHAINS, sweeps=SWEEPS):
    """The layout round-trips, `measure` is right, and each beta's chains follow its law."""
    unmoved, *_ = run(kernel_type, model, betas, chains=chains, sweeps=0)
    np.testing.assert_array_equal(unmoved, random_spins(model, chains), strict=True)
    spins, energy, magnetization = run(kernel_type, model, betas, chains=chains, sweeps=sweeps)
    assert_measured(model, spins, energy, magnetization)
    assert (states_of(model, spins)[:, model.observed] == model.observed_states).all()
    free = np.delete(model.cardinalities, model.observed)
    # The joint test sees any distortion. The moments see a small, smooth one sooner.
    p_values = [joint_p_value] if np.log2(free).sum() <= np.log2(_MOST_CELLS) else []
    p_values += [moments_p_value] if len(free) else []
    for (place, beta), p_value in itertools.product(enumerate(betas), p_values):
        found = p_value(model, beta, spins[place :: len(betas)])
        assert found > FALSE_ALARM_RATE / (len(betas) * len(p_values)), (p_value.__name__, beta)


def assert_same_in_both_forms(kernel_type, model, **options):
    with building_for("gpu"):
        spins, energy, magnetization = run(kernel_type, model, sweeps=3, **options)
    np.testing.assert_array_equal(spins, run(kernel_type, model, sweeps=3, **options)[0])
    assert_measured(model, spins, energy, magnetization)


def assert_measured(model, spins, energy, magnetization):
    np.testing.assert_allclose(energy, energies(model, spins), rtol=1e-5, atol=1e-5 * model.size)
    expected = _magnetization(model, spins)
    if expected is None:
        assert magnetization is None
    else:
        np.testing.assert_allclose(magnetization, expected, atol=1e-6)


_magnetization = jax.jit(lambda model, spins: model.magnetization(spins))


def joint_p_value(model, beta, spins):
    """Pearson's test over whole configurations, with the rarest ones pooled."""
    exact = enumerate_configurations(model, beta)
    free = np.setdiff1d(np.arange(model.size), model.observed)
    index = np.zeros(len(spins), np.int64)
    for column, size in zip(
        states_of(model, spins).T[free], model.cardinalities[free], strict=True
    ):
        index = index * size + column
    counts = np.bincount(index, minlength=len(exact.probabilities))
    if counts[exact.probabilities == 0].any():
        return 0.0
    order = np.argsort(exact.probabilities)
    expected, counts = len(spins) * exact.probabilities[order], counts[order]
    cuts, gathered = [0], 0.0
    for place, share in enumerate(expected[:-1], start=1):
        gathered += share
        if gathered >= 10:
            cuts, gathered = [*cuts, place], 0.0
    if len(cuts) == 1:
        return 1.0
    return stats.chisquare(np.add.reduceat(counts, cuts), np.add.reduceat(expected, cuts)).pvalue


def moments_p_value(model, beta, spins):
    """Every marginal, every pair with the first or last free variable, and the mean energy."""
    states = states_of(model, spins)
    members = states[..., None] == np.arange(model.max_states)
    evidence = dict(zip(model.observed, model.values_of(model.observed_states), strict=True))
    cases = [(model, members)]
    for anchor in np.setdiff1d(np.arange(model.size), model.observed)[[0, -1]]:
        state = np.bincount(states[:, anchor]).argmax()
        given = model.with_evidence({**evidence, anchor: model.values_of(state)})
        cases.append((given, members[states[:, anchor] == state]))
    tails = []
    for case, chosen in cases:
        chance = eliminate(case, beta).marginals.reshape(model.size, -1).clip(0, 1)
        law, counts = stats.binom(len(chosen), chance), chosen.sum(axis=0)
        tails.append(np.minimum(law.cdf(counts), law.sf(counts - 1)).min())
    step, energy = 1e-4, energies(model, spins)
    below, above = (eliminate(model, beta + s, marginals=False).log_z for s in (-step, step))
    exact_energy = (below - above) / (2 * step)
    energy_p_value = stats.ttest_1samp(energy, exact_energy).pvalue if np.ptp(energy) else 1.0
    return 2 * min(2 * min(tails) * len(cases) * members[0].size, energy_p_value)
