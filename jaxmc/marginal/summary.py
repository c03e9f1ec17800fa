"""From frequencies by orbit to the arrays of `Marginals`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc.marginal import trust
from jaxmc.marginal.frequencies import Frequencies
from jaxmc.sampling.problems import Problem
from jaxmc.symmetry import Orbits


@functools.partial(jax.jit, static_argnames="chains")
def summarise(
    watched: list[Frequencies],
    run_problems: Int[Array, "*betas"],
    run_sample_size: Float[Array, "*betas"],
    orbits: Orbits,
    possible: Bool[Array, "*shape max_states"],
    chains: int,
) -> dict[str, Any]:
    """The first of `watched` is reported, and all of them are judged."""
    if run_problems.ndim:
        at_one_beta = functools.partial(summarise, orbits=orbits, possible=possible, chains=chains)
        return jax.vmap(at_one_beta)(watched, run_problems, run_sample_size)
    # Under an outer jit these are constants, which XLA would fold very slowly.
    index, possible = jax.lax.optimization_barrier((orbits.index, possible))
    uncertain = possible & (possible.sum(axis=-1, keepdims=True) > 1)
    r_hat, sample_size, problems = trust.diagnose(watched, run_problems, chains, uncertain.any())
    mean = watched[0].mean
    errors = trust.widened_errors(watched[0], orbits.size, jnp.fmin(sample_size, run_sample_size))
    if mean.shape[-1] < possible.shape[-1]:
        mean, errors = jnp.hstack([1 - mean, mean]), jnp.hstack([errors, errors])
    # Chains outside the allowed configurations sample nothing that has an error.
    errors = jnp.where(problems & Problem.NOT_FINITE.value, jnp.nan, errors)
    return {
        "probabilities": jnp.where(uncertain, mean[index].reshape(possible.shape), possible),
        "standard_errors": jnp.where(uncertain, errors[index].reshape(possible.shape), 0),
        "r_hat": r_hat,
        "effective_sample_size": sample_size,
        "problems": problems,
    }
