"""From frequencies by orbit to the arrays of `Marginals`.

The observers that estimate marginals from any stream of draws, and the result they give.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.marginal.diagnostics import bias_problem, diagnose, widened_errors
from jaxmc.marginal.frequencies import (
    ConditionalFrequencies,
    Conditionals,
    Frequencies,
    JointFrequencies,
    Tuples,
    frequency_observer,
    labelled,
    possible_entries,
)
from jaxmc.marginal.labels import Labels
from jaxmc.marginal.request import possible_states
from jaxmc.marginal.result import Marginals
from jaxmc.models import Model
from jaxmc.sampling import Observer
from jaxmc.sampling.diagnostics import Problem
from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.pytree import with_fresh_views
from jaxmc.symmetry import Orbits
from jaxmc.symmetry.orbits import Group
from jaxmc.symmetry.tuples import tuple_orbits_until


class Findings(NamedTuple):
    """What the chains showed. All of `watched` is judged, and "counts" is always there."""

    watched: dict[str, Frequencies]
    problems: Int[Array, "*betas"]
    sample_size: Float[Array, "*betas"]
    moving: Bool[Array, "*betas"]


class JointEntries(NamedTuple):
    possible: Bool[Any, "*table"]
    orbit_size: Any


@functools.partial(jax.jit, static_argnames="chains")
def summarise(
    findings: Findings,
    orbits: Orbits,
    possible: Bool[Array, "*shape max_states"],
    joint: list[JointEntries],
    chains: int,
) -> dict[str, Any]:
    if findings.problems.ndim:
        return jax.vmap(lambda each: summarise(each, orbits, possible, joint, chains))(findings)
    # Under an outer jit these are constants, which XLA would fold very slowly.
    index, possible = jax.lax.optimization_barrier((orbits.index, possible))
    uncertain = possible & (possible.sum(axis=-1, keepdims=True) > 1)
    others = dict(findings.watched)
    counts = others.pop("counts")
    r_hat, sample_size, problems = diagnose(
        [counts, *others.values()], findings.problems, chains, uncertain.any(), findings.moving
    )
    samples = jnp.fmin(sample_size, findings.sample_size)
    # Chains outside the allowed configurations sample nothing that has an error.
    unknown = jnp.where(problems & Problem.NOT_FINITE.value, jnp.nan, 0)
    mean, errors = counts.mean, widened_errors(counts, orbits.sizes, samples) + unknown
    if smoothed := others.get("conditionals"):
        smoothed_errors = widened_errors(counts, orbits.sizes, samples, smoothed) + unknown
        problems |= bias_problem(mean - smoothed.mean, errors + smoothed_errors)
        mean, errors = smoothed.mean, smoothed_errors
    if mean.shape[-1] < possible.shape[-1]:
        mean, errors = jnp.hstack([1 - mean, mean]), jnp.hstack([errors, errors])
    return {
        "probabilities": jnp.where(uncertain, mean[index].reshape(possible.shape), possible),
        "standard_errors": jnp.where(uncertain, errors[index].reshape(possible.shape), 0),
        "joint": _joint_tables(others["joint"], joint, samples, unknown) if joint else [],
        "r_hat": r_hat,
        "effective_sample_size": sample_size,
        "problems": problems,
    }


def _joint_tables(
    shares: Frequencies, joint: list[JointEntries], samples: Array, unknown: Array
) -> list[tuple[Array, Array]]:
    sizes = jnp.concatenate([jnp.full(possible.size, size, float) for possible, size in joint])
    errors, tables, first = widened_errors(shares, sizes, samples) + unknown, [], 0
    for possible, _ in joint:
        mean, error = (
            array[first : first + possible.size].reshape(possible.shape)
            for array in (shares.mean, errors)
        )
        uncertain = possible & (possible.sum() > 1)
        tables.append((jnp.where(uncertain, mean, possible), jnp.where(uncertain, error, 0)))
        first += possible.size
    return tables


@dataclasses.dataclass(frozen=True)
class Estimator:
    """Each of `observers` gives `Frequencies`.

    States are counted even under conditional averaging, since a stuck chain's conditionals look
    like a perfect estimate.
    """

    model: Model
    labels: Labels
    orbits: Orbits
    possible: Any
    tuples: Tuples
    joint: list[JointEntries]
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
        joint = []
        if tuples:
            found = tuple(tuple_orbits_until(deadline, model, tuples, group))
            observers["joint"] = JointFrequencies(model, found)
            joint = [
                JointEntries(possible_entries(model, each, possible), 1.0 * orbit.size)
                for each, orbit in zip(tuples, found, strict=True)
            ]
        return cls(model, labels, orbits, possible, tuples, joint, observers)

    def assemble(self, findings: Findings, chains: int, **facts: Any) -> Marginals:
        """`facts` are the fields of `Marginals` that describe the run."""
        possible = self.possible.reshape(*self.model.shape, -1)
        arrays = summarise(findings, self.orbits, possible, self.joint, chains)
        tables = zip(self.tuples, arrays.pop("joint"), strict=True)
        return Marginals(
            **arrays,
            **facts,
            joint=tuple(labelled(self.labels, each, *table) for each, table in tables),
            orbits=self.orbits.count,
            _labels=self.labels,
        )


def checked_flag(conditional: Any) -> bool:
    if not isinstance(conditional, bool | np.bool_):
        raise TypeError(f"conditional must be True or False, got {conditional!r}")
    return bool(conditional)


def _kinds(model: Model) -> Orbits | None:
    """Variables that play one part: all spins, or the atoms of each predicate."""
    if (kinds := model._kind_sizes()) is None:
        return None
    sizes = [size for size in kinds if size]
    index = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    return Orbits(index, np.array(sizes, np.int32), len(sizes))
