"""Importance sampling."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, ArrayLike

from jaxmc.models import Model
from jaxmc.montecarlo.batches import map_indices
from jaxmc.montecarlo.normalising import identity
from jaxmc.montecarlo.pairing import Pair, Request
from jaxmc.montecarlo.problems import report
from jaxmc.montecarlo.proposal import as_function, log_ratio
from jaxmc.montecarlo.resampling import MOST_SAMPLES
from jaxmc.montecarlo.weights import WeightedSamples, with_problems
from jaxmc.support import checks


def importance_sample(
    key: Array,
    target: Model | Callable[[Any], Any],
    proposal: Any = None,
    *,
    samples: int,
    beta: ArrayLike | None = None,
    keep: Callable[[Any], Any] = identity,
) -> WeightedSamples:
    """Draw from the proposal, and weight each draw by target / proposal.

    Args:
        key: a JAX random key.
        target: the log density of one draw, up to a constant, or a model with its evidence.
        proposal: a `Proposal`, or an object with `sample` and `log_prob`. For a model it may also
            be each variable's probabilities, of shape (*shape, max_states), or None for uniform.
        samples: the number of draws.
        beta: a model's inverse temperature, 1 by default. A vector adds a leading axis.
        keep: what to store of each draw. `lambda draw: None` leaves only the weights.

    A NaN or +inf density, or weights that are all zero, raise `ValueError`. Heavy-tailed weights
    and a small effective sample size warn. Under `jit` or `vmap`, read `problems` instead.

    >>> import jaxmc
    >>> result = importance_sample(jax.random.key(0), jaxmc.ising((4, 4)), beta=0.05, samples=9000)
    >>> print(f"{result.log_z:.1f} {result.converged}")
    11.1 True
    """
    key, request = checks.key(key), Request.of(target, proposal, beta)
    samples = checks.integer("samples", samples, maximum=MOST_SAMPLES)
    result = _importance_sample(key, request, as_function("keep", keep), samples)
    report(result)
    return result


@functools.partial(jax.jit, static_argnames="samples")
def _importance_sample(key: Array, request: Request, keep: Any, samples: int) -> WeightedSamples:
    def run(pair: Pair, _: Array) -> WeightedSamples:
        def weighted_draw(index: Array) -> tuple[Any, Array]:
            draw, log_target, log_proposal = pair.propose(jax.random.fold_in(key, index))
            return keep(draw), log_ratio(log_target, log_proposal)

        return with_problems(
            WeightedSamples.of(*map_indices(weighted_draw, samples)), pair.problems
        )

    return request.at_each_beta(run)
