"""From any stream of draws to marginals, with their errors and convergence diagnostics.

An `Estimator` chooses the observers, which average over orbits (Niepert, 2013). `summarise` judges
their frequencies by split R-hat, effective sample size and drift, and spreads them over the
variables.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmc.marginal.frequencies import (
    ConditionalFrequencies,
    Conditionals,
    Frequencies,
    JointFrequencies,
    frequency_observer,
)
from jaxmc.marginal.labels import Labels
from jaxmc.marginal.request import Tuples, possible_entries, possible_states, uncertain
from jaxmc.marginal.result import MarginalProblem, Marginals
from jaxmc.models import Model
from jaxmc.sampling import Observer
from jaxmc.sampling.diagnostics import Problem, mixing_problems
from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.pytree import AnyArray, with_fresh_views
from jaxmc.support.results import flags
from jaxmc.symmetry import Orbits, TupleOrbit
from jaxmc.symmetry.orbits import Group
from jaxmc.symmetry.tuples import tuple_orbits_until

FEWEST_CHAINS = 4
# A count of k rare visits gets the variance k + 4, as in Agresti and Coull's interval.
UNSEEN_VISITS = 2
_MOST_ERRORS_APART = 6


class Findings(NamedTuple):
    """What the chains showed. `problems` and `sample_size` are those of the energy."""

    frequencies: dict[str, Frequencies]
    problems: Int[Array, "*betas"]
    sample_size: Float[Array, "*betas"]
    moving: Bool[Array, "*betas"]
    """Whether every chain is known to move, under a kernel that can go anywhere."""


class Estimator(NamedTuple):
    """The observers that estimate the marginals. Each of them gives `Frequencies`.

    "counts" is always there, even beside "conditionals", since a stuck chain's conditionals look
    like a perfect estimate.
    """

    model: Model
    labels: Labels
    orbits: Orbits
    possible: Bool[AnyArray, "variables max_states"]
    tuples: Tuples
    tuple_orbits: tuple[TupleOrbit, ...]
    observers: dict[str, Observer]

    @classmethod
    def of(
        cls,
        model: Model,
        group: Group,
        labels: Labels,
        tuples: Tuples,
        conditionals: Conditionals | None,
        deadline: Deadline = NEVER,
    ) -> "Estimator":
        """Choose the observers. The search for the tuples' orbits ends at the deadline."""
        model = with_fresh_views(model)
        orbits, possible = group.orbits, possible_states(model)
        observers = {"counts": frequency_observer(model, orbits)}
        # Weakly ordered phases differ little at any one site, but plainly over all of them.
        # Orbits nearly as large as the kinds show that by themselves.
        if (kinds := _kinds(model)) and 2 * kinds.count < orbits.count:
            observers["overall"] = frequency_observer(model, kinds)
        if conditionals is not None:
            observers["conditionals"] = ConditionalFrequencies(
                model, conditionals, possible, orbits
            )
        if tuple_orbits := tuple(tuple_orbits_until(deadline, model, tuples, group)):
            observers["joint"] = JointFrequencies(model, tuple_orbits)
        return cls(model, labels, orbits, possible, tuples, tuple_orbits, observers)

    def orbit_arrays(self) -> list[ArrayLike]:
        """List the numbers that say what the observers average over."""
        sizes = [np.array(float(orbit.size)) for orbit in self.tuple_orbits]
        return [self.orbits.index, *sizes, *jax.tree.leaves(self.tuple_orbits)]

    def assemble(
        self, findings: Findings, method: str, beta: Array, chains: int, sweeps: Array
    ) -> Marginals:
        """Make the result of a run that was not stopped."""
        possible = self.possible.reshape(*self.model.shape, -1)
        joint = [
            (possible_entries(self.model, variables, self.possible), float(orbit.size))
            for variables, orbit in zip(self.tuples, self.tuple_orbits, strict=True)
        ]
        tables, r_hat, size, problems = summarise(findings, self.orbits, possible, joint, chains)
        single: tuple[Array, Array] = tables[0]
        arrays = *single, self.labels.joint(self.tuples, tables[1:]), beta, r_hat, size, problems
        return Marginals(*arrays, sweeps, self.orbits.count, method, None, self.labels)


@functools.partial(jax.jit, static_argnames="chains")
def summarise(
    findings: Findings,
    orbits: Orbits,
    possible: Bool[Array, "*shape max_states"],
    joint: list[tuple[Bool[Array, "*table"], float]],
    chains: int,
) -> tuple[list[tuple[Array, Array]], Array, Array, Array]:
    """Compute each table's probabilities and errors, and then what `diagnose` gives.

    The table of all variables comes first. `joint` has each other table's possible entries, and
    the size of its tuple's orbit.
    """
    if findings.problems.ndim:
        return jax.vmap(lambda each: summarise(each, orbits, possible, joint, chains))(findings)
    # Under an outer jit these are constants, which XLA would fold very slowly.
    index, possible = jax.lax.optimization_barrier((orbits.index, possible))
    others = dict(findings.frequencies)
    counts, anything_uncertain = others.pop("counts"), uncertain(possible).any()
    chex.assert_shape(counts.mean, (orbits.count, None))
    r_hat, sample_size, problems = diagnose(
        [counts, *others.values()], findings.problems, chains, anything_uncertain, findings.moving
    )
    samples = jnp.fmin(sample_size, findings.sample_size)
    # Chains outside the allowed configurations sample nothing that has an error.
    unknown = jnp.where(problems & Problem.NOT_FINITE.value, jnp.nan, 0)
    mean, errors = counts.mean, widened_errors(counts, orbits.sizes, samples) + unknown
    if conditionals := others.get("conditionals"):
        # A state's indicator and its conditional have the same mean only under the model.
        own_errors = widened_errors(counts, orbits.sizes, samples, conditionals) + unknown
        differs = jnp.abs(mean - conditionals.mean) > _MOST_ERRORS_APART * (errors + own_errors)
        problems |= flags({MarginalProblem.BIASED: differs.any()})
        mean, errors = conditionals.mean, own_errors
    if mean.shape[-1] < possible.shape[-1]:
        mean, errors = jnp.hstack([1 - mean, mean]), jnp.hstack([errors, errors])
    tables = [_table(mean[index], errors[index], possible, axis=-1)]
    if joint:
        sizes = jnp.concatenate([jnp.full(entries.size, size, float) for entries, size in joint])
        mean, first = others["joint"].mean, 0
        errors = widened_errors(others["joint"], sizes, samples) + unknown
        for entries, _ in joint:
            own = slice(first, first := first + entries.size)
            tables.append(_table(mean[own], errors[own], entries, axis=None))
    return tables, r_hat, sample_size, problems


def diagnose(
    frequencies: list[Frequencies],
    run_problems: Array,
    chains: int,
    anything_uncertain: ArrayLike,
    moving: ArrayLike = False,
) -> tuple[Array, Array, Int[Array, ""]]:
    """Find the largest R-hat, the smallest effective sample size, and the problems.

    The first of `frequencies` counts states. Counts that never change are suspect, unless the
    chains are known to be `moving`.
    """
    r_hat = jnp.stack([each.r_hat.max() for each in frequencies]).max()
    sample_size = jnp.stack([each.effective_sample_size.min() for each in frequencies]).min()
    drifts = jnp.stack([each.drifts for each in frequencies]).any()
    frozen = jnp.all(frequencies[0].variance == 0) & anything_uncertain & jnp.logical_not(moving)
    # A chain that never moves is one sample, however long it runs.
    sample_size = jnp.where(frozen, chains, sample_size)
    # The run calls a constant energy frozen, though the variables may be moving freely.
    found = run_problems & ~Problem.FROZEN.value
    found |= mixing_problems(r_hat, sample_size, drifts)
    found |= flags({Problem.FROZEN: frozen, Problem.FEW_CHAINS: chains < FEWEST_CHAINS})
    # Where every state is known already, the one question is whether together they are allowed.
    found = jnp.where(anything_uncertain, found, found & Problem.NOT_FINITE.value)
    return r_hat, sample_size, found


def widened_errors(
    counts: Frequencies,
    orbit_size: Int[AnyArray, " orbits"],
    sample_size: Array,
    conditionals: Frequencies | None = None,
) -> Float[Array, "orbits counted"]:
    """Widen the errors to sqrt(error^2 + (2 w)^2), for visits to a rare state that were missed.

    k visits that each add w to the mean give the variance k w^2, so w is the variance over the
    mean. It is no less than one variable's share of one of the `sample_size` effective samples,
    and where nothing changed, a whole orbit's. The `conditionals` of the same draws miss the same
    visits, however little they vary, so their errors are widened by the same amount.
    """
    mean, error, variance, *_ = counts
    rarer = jnp.maximum(jnp.minimum(mean, 1 - mean), error)
    visit = jnp.maximum(error**2 / rarer, 1 / (sample_size * orbit_size[:, None]))
    visit = jnp.where(variance == 0, 1 / sample_size, visit)
    seen = error if conditionals is None else conditionals.error
    # No estimate of a probability has a standard deviation above a half.
    return jnp.minimum(jnp.hypot(seen, UNSEEN_VISITS * visit), 0.5)


def _table(mean: Array, errors: Array, possible: Array, axis: int | None) -> tuple[Array, Array]:
    """Shape the estimates like `possible`, and put in the entries that are certain."""
    is_open, shape = uncertain(possible, axis), possible.shape
    mean, errors = mean.reshape(shape), errors.reshape(shape)
    return jnp.where(is_open, mean, possible), jnp.where(is_open, errors, 0)


def _kinds(model: Model) -> Orbits | None:
    """Group the variables that play one part: all spins, or the atoms of each predicate."""
    if (kinds := model._kind_sizes()) is None:
        return None
    sizes = [size for size in kinds if size]
    index = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    return Orbits(index, np.array(sizes, np.int32), len(sizes))
