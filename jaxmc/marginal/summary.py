"""From frequencies by orbit to the arrays of `Marginals`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc.marginal import trust
from jaxmc.marginal.frequencies import Frequencies
from jaxmc.sampling.diagnostics import Problem
from jaxmc.symmetry import Orbits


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
    r_hat, sample_size, problems = trust.diagnose(
        [counts, *others.values()], findings.problems, chains, uncertain.any(), findings.moving
    )
    samples = jnp.fmin(sample_size, findings.sample_size)
    # Chains outside the allowed configurations sample nothing that has an error.
    unknown = jnp.where(problems & Problem.NOT_FINITE.value, jnp.nan, 0)
    mean, errors = counts.mean, trust.widened_errors(counts, orbits.sizes, samples) + unknown
    if smoothed := others.get("conditionals"):
        smoothed_errors = trust.widened_errors(counts, orbits.sizes, samples, smoothed) + unknown
        problems |= trust.bias_problem(mean - smoothed.mean, errors + smoothed_errors)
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
    errors, tables, first = trust.widened_errors(shares, sizes, samples) + unknown, [], 0
    for possible, _ in joint:
        mean, error = (
            array[first : first + possible.size].reshape(possible.shape)
            for array in (shares.mean, errors)
        )
        uncertain = possible & (possible.sum() > 1)
        tables.append((jnp.where(uncertain, mean, possible), jnp.where(uncertain, error, 0)))
        first += possible.size
    return tables
