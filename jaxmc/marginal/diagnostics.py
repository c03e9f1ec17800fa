"""Whether sampled marginals can be believed, and how small an error a run can vouch for."""

import enum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.marginal.frequencies import Frequencies
from jaxmc.sampling import diagnostics
from jaxmc.sampling.diagnostics import Problem, mixing_problems
from jaxmc.support.results import flags

FEWEST_CHAINS = 4
# With these, an error of 0.05 in a probability is four standard errors.
FEWEST_DRAWS = 1600
# A count of k rare visits gets the variance k + 4, as in Agresti and Coull's interval.
UNSEEN_VISITS = 2
_MOST_ERRORS_APART = 6


class ModeProblem(enum.IntFlag):
    """More bits of `problems`, well above those of `Problem`."""

    MISSED = 1 << 16
    UNCHECKED = 1 << 17
    BIASED = 1 << 18
    APPROXIMATE = 1 << 19
    UNSETTLED = 1 << 20
    NO_SOLUTION = 1 << 21
    ONE_OPTIMUM = 1 << 22
    UNSEEN_MASS = 1 << 23
    STILL = 1 << 24
    COARSE = 1 << 25
    FEW_DRAWS = 1 << 26
    NOT_ELIMINATED = 1 << 27
    NO_DRAWS = 1 << 28


_EXPLANATIONS = {
    ModeProblem.MISSED: (
        "chains from other starts ended up elsewhere, so these may all sit in one of "
        'several modes; raise warmup, or use "tempering" or an exact method'
    ),
    ModeProblem.UNCHECKED: "the run ended before it could look for other modes; allow more time",
    ModeProblem.BIASED: (
        "the states' frequencies differ from their mean conditionals, so the draws do not follow "
        "this model at this beta; check both, and the sampler"
    ),
    ModeProblem.UNSEEN_MASS: (
        "the mini-bucket bound is too loose to show that the draws missed no mode; raise sweeps "
        'or the time limit, or use "tempering", or "cutset" if there are zeros'
    ),
    ModeProblem.FEW_DRAWS: (
        f"the weighted draws are worth fewer than {FEWEST_DRAWS} independent ones; raise sweeps or "
        "the time limit"
    ),
    ModeProblem.NOT_ELIMINATED: (
        "elimination did not finish, so importance sampling stands in for it; allow more time for "
        "exact values"
    ),
    ModeProblem.NO_DRAWS: (
        "nothing was drawn in time, so what is not certain is given as uniform and means nothing; "
        'allow more time, or use "gibbs"'
    ),
    ModeProblem.STILL: (
        "some variable never changed, although other values of its neighbours would let it, so "
        'the chains may all sit in one mode; use "importance" or an exact method, or "tempering" '
        "in place of Gibbs"
    ),
    ModeProblem.COARSE: 'the log weights are too large for float32; use "exact", or enable float64',
    ModeProblem.APPROXIMATE: (
        "this is an approximation, whose error is unknown and may be large; a sampler gives errors"
    ),
    ModeProblem.UNSETTLED: (
        "the iteration reached no fixed point; jaxmc.variational takes more iterations and damping"
    ),
    ModeProblem.NO_SOLUTION: (
        "no allowed configuration was found, so the probabilities mean nothing: the evidence may "
        "be impossible, or a traced parameter is NaN"
    ),
    ModeProblem.ONE_OPTIMUM: (
        "restarts found different optima, so the probabilities describe one mode of several"
    ),
}


def explain(bits: int) -> list[str]:
    shared = diagnostics.explain(bits & (ModeProblem.MISSED.value - 1))
    return shared + [text for problem, text in _EXPLANATIONS.items() if bits & problem]


def diagnose(
    watched: list[Frequencies],
    run_problems: Array,
    chains: int,
    anything_uncertain: Array,
    moving: Any = False,
) -> tuple[Array, Array, Int[Array, ""]]:
    """The largest R-hat, the smallest effective sample size, and the problems.

    The first of `watched` counts states. Counts that never change are suspect, unless the chains
    are known to be `moving` under a kernel that can go anywhere.
    """
    r_hat = jnp.stack([each.r_hat.max() for each in watched]).max()
    sample_size = jnp.stack([each.effective_sample_size.min() for each in watched]).min()
    drifts = jnp.stack([each.drifts for each in watched]).any()
    frozen = anything_uncertain & jnp.all(watched[0].variance == 0) & jnp.logical_not(moving)
    # A chain that never moves is one sample, however long it runs.
    sample_size = jnp.where(frozen, chains, sample_size)
    # The run calls a constant energy frozen, though the variables may be moving freely.
    found = run_problems & ~Problem.FROZEN.value
    found |= mixing_problems(r_hat, sample_size, drifts)
    found |= flags({Problem.FROZEN: frozen, Problem.FEW_CHAINS: chains < FEWEST_CHAINS})
    # Where every state is known already, the one question is whether together they are allowed.
    return (
        r_hat,
        sample_size,
        jnp.where(anything_uncertain, found, found & Problem.NOT_FINITE.value),
    )


def widened_errors(
    frequencies: Frequencies,
    orbit_size: Int[Any, " orbits"],
    sample_size: Array,
    smoothed: Frequencies | None = None,
) -> Float[Array, "orbits counted"]:
    """The errors, allowing for the visits to a rare state that this run happened to miss.

    k visits that each add w to the mean give the variance k w^2, so w is the variance over the
    mean. It is no less than one variable's share of one of the `sample_size` effective samples,
    and where nothing changed, a whole orbit's. Conditionals `smoothed` from the same draws miss
    the same visits, however little they vary.
    """
    mean, error, variance, *_ = frequencies
    rarer = jnp.maximum(jnp.minimum(mean, 1 - mean), error)
    visit = jnp.maximum(error**2 / rarer, 1 / (sample_size * orbit_size[:, None]))
    visit = jnp.where(variance == 0, 1 / sample_size, visit)
    seen = error if smoothed is None else smoothed.error
    # No estimate of a probability has a standard deviation above a half.
    return jnp.minimum(jnp.hypot(seen, UNSEEN_VISITS * visit), 0.5)


def bias_problem(difference: Array, error: Array) -> Int[Array, ""]:
    """A state's indicator and its conditional have the same mean only under the model."""
    differs = jnp.any(jnp.abs(difference) > _MOST_ERRORS_APART * error)
    return flags({ModeProblem.BIASED: differs})
