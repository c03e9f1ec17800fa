"""Small programs whose values pin meaning: signs, units, axes, and members that pages describe.

No value depends on a sampler's random bits. Of a sampled result, only the shape is pinned.
"""

import ast
import csv
import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxmc
from tests.releases.v0_1_0.record import HERE, plain

PROGRAM = """
    person = {Anna, Bob}
    Smokes(person)
    Cancer(person)
    Friends(person, person)
    1.5 Smokes(x) => Cancer(x)
    1.1 Friends(x, y) => (Smokes(x) <=> Smokes(y))
"""
# Each is built on first use, from the others.
SUBJECTS = {
    "key": "jax.random.key(0)",
    "square": "jaxmc.ising((2, 3), 0.5, 0.25, (False, True))",
    "spins": "np.array([[1, -1, 1], [1, 1, -1]])",
    "torus": "jaxmc.ising((4, 4))",
    "potts": "jaxmc.potts((2, 2), 3, 0.5, [0.1, 0.2, 0.4], False)",
    "honeycomb": "jaxmc.ising((2, 2), lattice='honeycomb')",
    "triangle": "jaxmc.ising_graph([(0, 1), (1, 2), (2, 0)], [1.0, -0.5, 2.0], 0.1)",
    "tables": "jaxmc.factor_graph([2, 3], [((0, 1), np.log([[1.0, 2, 3], [4, 5, 6]]))])",
    "lawn": """jaxmc.bayesian_network(
        {'Rain': [0.8, 0.2], 'Grass': [[0.9, 0.1], [0.25, 0.75]]}, {'Grass': ['Rain']},
        states={'Rain': ['no', 'yes'], 'Grass': ['dry', 'wet']})""",
    "wet": "lawn.with_evidence({'Grass': 'wet'})",
    "smokers": "jaxmc.markov_logic(PROGRAM, evidence=['Friends(Anna, Bob)'], closed_world=['Friends'])",
    "exact": "jaxmc.marginals(key, wet, joint=[('Rain', 'Grass')])",
    "curve": "jaxmc.log_partition(key, square, [0.5, 1.0])",
    "quotient": "jaxmc.quotient_chain(jaxmc.ising(3), 0.5)",
    "beliefs": "jaxmc.variational.belief_propagation(tables)",
    "field": "jaxmc.variational.mean_field(key, square, 0.2)",
    "run": """jaxmc.sample(key, torus, [0.2, 0.3], chains=4, sweeps=20, warmup=0, thin=5,
        observers=['staggered_magnetization', 'correlation', 'overlap', 'lowest_energy', 'trace'])""",
    "study": """jaxmc.sample(key, jaxmc.spin_glass(key, (2, 2), realizations=3), [0.2, 0.3],
        chains=2, sweeps=20, kernel=jaxmc.Tempering(4), observers=['overlap'])""",
    "average": "study.disorder_average()",
    "fitted": "jaxmc.fit(key, square, np.stack([spins, -spins, abs(spins)]), l2=1.0, steps=40)",
    "normal": "mc.Proposal(jax.random.normal, norm.logpdf)",
    "weighted": "mc.WeightedSamples.of(jnp.arange(4.0), jnp.log(jnp.array([1.0, 2, 3, 4])))",
    "walk": """mc.StateSpaceModel(jax.random.normal,
        lambda key, previous, time: previous + jax.random.normal(key),
        lambda observation, state, time: norm.logpdf(observation, state))""",
    "filtered": "mc.particle_filter(key, walk, [0.3, np.nan, 1.4], particles=8, history=True)",
}

# These compile next to nothing.
QUICK = """
values(square, 'shape size cardinalities max_states observed coupling field')
square.energy(spins), square.magnetization(spins), square.index((1, 0)), np.dtype(square.dtype).name
values(square.with_evidence({(1, 0): -1}), 'observed'), log_z(square.with_evidence({(1, 0): -1}))
log_z(square.with_evidence((np.array([0, 4]), np.array([1, -1]))))
values(square.structure, 'cells periodic'), square.structure.positions()
values(honeycomb, 'shape size'), honeycomb.structure.positions()
honeycomb.structure.primitive_vectors(), np.broadcast_to(honeycomb.structure.sublattice_signs(), (2, 2, 2))
potts.energy([[0, 2], [2, 2]]), potts.magnetization([[0, 2], [2, 2]]), log_z(potts)
log_z(jaxmc.potts((2, 2), field=0.3)), log_z(jaxmc.potts_graph([(0, 1), (1, 2)], 4, [1.0, -2.0]))
[log_z(jaxmc.ising((3, 3), lattice=name)) for name in ('square', 'triangular', 'honeycomb')]
log_z(jaxmc.ising((3, 4), np.arange(24.0).reshape(2, 3, 4) / 24, next_nearest=-0.3, periodic=False))
triangle.energy([1, -1, 1]), log_z(triangle), jaxmc.ising_graph([(0, 1)], size=4).size
jaxmc.ising_from([[0, 2], [2, 0]], [0.5, 0]).energy([1, -1])
tables.energy([1, 2]), [tuple(block) for block in tables.factor_blocks()]
log_z(jaxmc.voting(0.9, [0.1, -0.2], [0.3, 0.4]))
[log_z(jaxmc.spin_glass(key, (3, 3), name, field=0.2)) for name in ('bimodal', 'gaussian')]
[log_z(each) for each in jaxmc.spin_glass(key, (3, 3), antiferromagnetic=0.3, realizations=2)]
lawn.variables, lawn.index('Grass'), lawn.states('Grass'), lawn.parents('Grass'), lawn.table('Grass')
len(smokers.formulas), smokers.weights, smokers.index('Cancer(Bob)'), smokers.size
smokers.true_groundings([1, 0, 0, 1]), smokers.energy([1, 0, 0, 1])
log_z(smokers.with_weights([2.0, 0.5])), log_z(smokers.with_evidence({'Smokes(Bob)': True}))
log_z(jaxmc.markov_logic(PROGRAM)), log_z(jaxmc.markov_logic(PROGRAM, split_weights=True))
[log_z(jaxmc.load(jaxmc.example_path(name))) for name in ('grid.uai', 'espresso.bif', 'glass.txt')]
jaxmc.load(jaxmc.example_path('glass.txt')).nodes
log_z(jaxmc.load(FILES / 'square.uai', evidence=FILES / 'square.uai.evid'))
log_z(jaxmc.load(FILES / 'lawn.bif', evidence=FILES / 'lawn.bif.evid'))
log_z(jaxmc.load(FILES / 'smokers.mln', evidence=FILES / 'smokers.mln.db'))
jaxmc.load(FILES / 'triangle.txt').energy([1, -1, 1]), log_z(jaxmc.load(FILES / 'tables.uai.gz'))
[log_z(reloaded(triangle, 'model' + end)) for end in '.txt .edges .edgelist .coo .csv .tsv .mc .dat .uai'.split()]
jaxmc.load_training(FILES / 'smokers.mln', FILES / 'smokers.mln.db')[1]
values(jaxmc.exact.eliminate(tables, 0.5), 'log_z marginals width')
values(jaxmc.exact.elimination_cost(tables), 'width largest_table')
values(jaxmc.exact.enumerate_configurations(triangle, 0.5), 'configurations energies probabilities log_z marginals')
values(jaxmc.exact.ising_torus((4, 6), 0.3, 0.8), 'log_z energy heat_capacity')
values(exact, 'probabilities standard_errors beta method sweeps converged problems stopped_by')
exact['Rain']['yes'], values(exact['Rain'], 'probabilities standard_errors variables states')
exact.joint[0]['yes', 'wet'], exact.joint[0].to_dict(), without_notes(exact.to_dict())
jaxmc.marginals(key, square, [0.5, 1.0]).probabilities
values(curve, 'log_z lower upper status beta method free_energy free_energy_bounds entropy entropy_bounds')
without_notes(curve.to_dict())
words(jaxmc.log_partition(key, tables), 'answer.PR'), words(jaxmc.marginals(key, tables), 'answer.MAR')
[values(jaxmc.symmetry.find_orbits(square, name), 'index sizes count') for name in ('auto', 'none')]
jaxmc.symmetry.orbit_mean(jnp.arange(6.0) ** 2, jaxmc.symmetry.find_orbits(jaxmc.ising((2, 3), periodic=False)))
[(each.size, each.shares(np.arange(4) % 2)) for each in jaxmc.symmetry.tuple_orbits(jaxmc.ising(4), [(0, 1)])]
values(jaxmc.Tempering(), 'rungs hottest kernel'), jaxmc.Observer.needs_partner
"""

SLOW = """
values(quotient, 'stationary representatives configurations orbit full_stationary')
quotient.transitions @ np.eye(4), quotient.full_transitions @ np.eye(8)
quotient.mixing_time(0.01), quotient.mixing_time(0.01, full=True), quotient.irreducible()
jaxmc.marginals_from_draws(tables, np.array([[0, 1], [1, 2], [1, 1], [1, 0]]), conditional=True).probabilities
jaxmc.relative_trace_variance(np.array([[1.0, 2, 4, 3], [2, 1, 1, 5]]), 2)
values(beliefs, 'probabilities log_z entropy beta converged problems exact factor_beliefs')
np.round(field.log_z, 3), shapes(field, 'probabilities entropy iterations bounds multimodal')
jaxmc.variational.mean_field(key, tables, subgraph='forest').log_z
jaxmc.variational.mini_bucket_bound(tables)
values(weighted, 'log_z log_z_error effective_sample_size'), weighted.expectation().mean
[mc.resample(key, jnp.array([-np.inf, 0.0]), method=name) for name in RESAMPLING]
[mc.particle_filter(key, walk, [0.3], particles=4, resampling=name).means.shape for name in RESAMPLING]
shapes(filtered, 'means log_likelihood step_log_likelihoods effective_sample_size resampled particles log_weights')
filtered.missing, shapes(filtered.history, 'particles log_weights ancestors')
mc.importance_sample(key, lambda x: norm.logpdf(x) + 2, normal, samples=50).log_z
values(mc.rejection_sample(key, norm.logpdf, normal, 0.0, samples=5), 'accepted acceptance log_z')
mc.ancestral_sample(key, lawn, samples=5).shape, mc.likelihood_weighting(key, lawn, samples=5).log_z
np.round([fitted.model.coupling, fitted.model.field], 1), values(fitted, 'method parameters')
shapes(fitted.trace, 'loss gradient_norm'), fitted.trace._fields
jaxmc.fit(key, square, spins[None], method='likelihood', learn='coupling', symmetry='auto', steps=4).method
shapes(run, 'beta energy energy_error binder lowest_energy r_hat converged problems spins draws')
values(run, 'beta sweeps stopped_by tempering realizations'), run.problems & 16
shapes(run.observed['staggered_magnetization'], 'abs_magnetization susceptibility binder', MEASURED)
shapes(run.observed['correlation'], 'function length structure_factor', MEASURED)
shapes(run.observed['overlap'], 'abs_overlap mean_square mean_fourth susceptibility binder histogram', MEASURED)
run.observed['overlap'].bin_centers, run.observed['trace'].sweep
shapes(run.observed['lowest_energy'], 'energy spins'), run.observed['lowest_energy']._fields
shapes(run.observed['trace'], 'sweep energy magnetization'), run.observed['trace']._fields
np.allclose(run.observed['trace'].energy[..., -1], torus.energy(run.spins) / 16)
np.allclose(run.observed['trace'].magnetization[..., -1], run.spins.mean(axis=(-2, -1)))
jax.tree.map(np.shape, run.to_arviz())
dict.fromkeys(run.summary().rows[0]), columns(run), npz_shapes(run)
shapes(study.tempering, 'betas swap_rates round_trips'), study.tempering._fields, study.realizations
type(study.tempering.describe()).__name__, columns(study), npz_shapes(study)
average.averaged_over, np.allclose(average.energy, study.energy.mean(0)), columns(average), npz_shapes(average)
jaxmc.sample(key, torus, 50.0, chains=1, sweeps=10, start='cold').problems & (32 | 64)
jaxmc.sample(key, jaxmc.factor_graph([2, 2], [((0, 1), [[0, -np.inf], [-np.inf, 0]])]), sweeps=10).problems & 2
[type(jaxmc.plot.observable(run, name, ax=axes())).__name__ for name in QUANTITIES]
[type(jaxmc.plot.trace(run, name, index=0, ax=axes())).__name__ for name in ('energy', 'magnetization')]
"""
SLOW += "".join(
    f"jaxmc.log_partition(key, tables, 0.1, epsilon=0.5, method={name!r}).method\n"
    for name in "exact anneal super parallel kolmogorov importance mean-field bethe".split()
)
SLOW += "".join(
    f"jaxmc.marginals(key, tables, method={name!r}, sweeps=50).method\n"
    for name in "exact gibbs tempering importance mean-field bp".split()  # The manual has the rest.
)


def values(result, names):
    return {name: getattr(result, name) for name in names.split()}


def shapes(result, names, diagnostics=""):
    """With `diagnostics`, take those too, and the error of each of `names`."""
    errors = " ".join(f"{name}_error" for name in names.split() if diagnostics)
    found = values(result, f"{names} {errors} {diagnostics}")
    return {name: np.shape(value) for name, value in found.items()}


def without_notes(answer):
    return answer | {"notes": isinstance(answer["notes"], list)}


def reloaded(model, name):
    jaxmc.save(model, name)
    return jaxmc.load(name)


def words(result, name):
    jaxmc.save(result, name)
    title, *numbers = Path(name).read_text().split()
    return title, list(map(float, numbers))


def columns(result):
    result.to_csv("result.csv")
    with Path("result.csv").open() as file:
        return dict.fromkeys(next(csv.reader(file)))


def npz_shapes(result):
    result.to_npz("result.npz")
    with np.load("result.npz", allow_pickle=False) as archive:
        return {name: array.shape for name, array in archive.items()}


def axes():
    from matplotlib.figure import Figure

    return Figure().subplots()


_NAMES = {
    "jax": jax,
    "jnp": jnp,
    "np": np,
    "norm": norm,
    "jaxmc": jaxmc,
    "mc": jaxmc.montecarlo,
    "log_z": lambda model: jaxmc.exact.eliminate(model, 0.7).log_z,
    "PROGRAM": PROGRAM,
    "FILES": HERE / "files",
    "MEASURED": "r_hat effective_sample_size autocorrelation_time converged",
    "RESAMPLING": ("systematic", "stratified", "multinomial"),
    "QUANTITIES": "energy abs_magnetization heat_capacity susceptibility binder overlap.binder".split(),
} | {
    each.__name__: each
    for each in (values, shapes, without_notes, reloaded, words, columns, npz_shapes, axes)
}


def _evaluate(expression):
    used = {node.id for node in ast.walk(ast.parse(expression)) if isinstance(node, ast.Name)}
    return eval(expression, _NAMES | {name: subject(name) for name in used & {*SUBJECTS}})


@functools.cache
def subject(name):
    return _evaluate(SUBJECTS[name])


def value_of(expression):
    """Evaluate it in the working directory, where it may write files."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmc.JaxmcWarning)  # The runs are too short to converge.
        return plain(_evaluate(expression))
