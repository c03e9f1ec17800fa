"""Checks for modes that the chains missed. Chains that all sit in one mode agree, and pass R-hat.

There are two. Short restarts from overdispersed configurations (Gelman and Rubin, 1992) must reach
the same frequencies as the main run. And a variable that never changed must be frozen by its own
factors, whatever its neighbours do.
"""

import contextlib
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.exact.ordering import is_free
from jaxmc.marginal.estimator import UNSEEN_VISITS, Estimator
from jaxmc.marginal.frequencies import Frequencies
from jaxmc.marginal.result import MarginalProblem, Marginals, with_problem
from jaxmc.models import Ising, MarkovLogic, Model
from jaxmc.sampling.checkpoint import FIELDS
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.run import Run
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import AnyArray, array_module, is_traced

# A restart costs two quarters of the main run's sweeps, and this allows a margin.
RESTART_COST = 0.6
# This many hot chains all fall into the same one of two equal modes once in 30,000 runs.
_FEWEST_HOT_CHAINS = 16
_FEWEST_SWEEPS, _FEWEST_WARMUP = 50, 200
_NEGLIGIBLE_LOG_MASS = -30.0
# A state whose odds cannot rise above this, whatever the neighbours do, hardly matters.
_NEGLIGIBLE_LOG_ODDS = np.log(0.01)


class Restart(NamedTuple):
    """A short run from another start. With as many chains as before, it needs no new program."""

    start: str | AnyArray
    chains: int
    drops_negligible_modes: bool = False


class Movement(NamedTuple):
    """A chain's first measured configuration, whether it ever left it, and its last energy."""

    first: Int[Array, "*shape"]
    moved: Bool[Array, "..."]
    energy: Float[Array, "..."]


# Checkpoints hold the names on the right, so those must never change.
FIELDS[Movement] = {"first": "first", "moved": "moved", "energy": "energy"}


class HasMoved(Observer):
    """Records the `Movement` of each chain."""

    def init(self, snapshot: Snapshot) -> Movement:
        return Movement(snapshot.spins, jnp.asarray(False), snapshot.energy)

    def update(self, carry: Movement, snapshot: Snapshot) -> Movement:
        moved = carry.moved | jnp.any(snapshot.spins != carry.first)
        return Movement(carry.first, moved, snapshot.energy)


def plan_restarts(model: Model, chains: int, started_hot: bool) -> list[Restart]:
    """List the restarts that a main run of this many chains needs."""
    if len(model.observed) == model.size:
        return []
    restarts = []
    if not started_hot or chains < _FEWEST_HOT_CHAINS:
        restarts.append(Restart("hot", max(chains, _FEWEST_HOT_CHAINS)))
    # Past a first-order transition, every hot chain stays disordered. Ising order grows unaided.
    if isinstance(model, MarkovLogic):
        restarts.append(Restart(_ordered_states(model, chains), chains, True))
    elif not isinstance(model, Ising):
        restarts.append(Restart(_best_uniform_configurations(model, 1)[0], chains))
    return restarts


def restart_lengths(sweeps: int, warmup: int | None) -> tuple[int, int]:
    """Give a restart's sweeps and warm-up: a quarter of the main run's sweeps, in whole tens."""
    quarter = 10 * math.ceil(sweeps / 40)
    return max(quarter, _FEWEST_SWEEPS), max(warmup or 0, quarter, _FEWEST_WARMUP)


def without_negligible_modes(model: Model, restart: Run, main: Run) -> Int[Array, "..."]:
    """Return the restart chains' states, replacing those in negligible modes by the main chains'.

    A mode at energy E has probability at most N exp(-beta (E - E_main)), where N is the number of
    configurations. It is ignored when this is below exp(-30). For example, the world in which
    everyone is a friend traps Gibbs sampling, yet may weigh nothing.
    """
    here, there = (run.observed["movement"].energy for run in (main, restart))
    beta = main.beta[..., None]
    log_ratio = jnp.min(beta * here, axis=-1, keepdims=True) - beta * there
    log_count = float(np.log(model.cardinalities[is_free(model)]).sum())
    matters = jnp.isfinite(there) & (log_ratio + log_count > _NEGLIGIBLE_LOG_MASS)
    return jnp.where(matters[..., None], restart.spins, main.spins)


@jax.jit
def restarts_disagree(
    restarted: list[Frequencies], reported: list[Frequencies], sample_size: Float[Array, "*betas"]
) -> Bool[Array, "*betas"]:
    """Tell whether the restart chains' means lie further from the answer than single sweeps do.

    In the same mode they lie far closer, because they are averages.
    """
    agree = []
    for restart, main in zip(restarted, reported, strict=True):
        between_chains = restart.variance * (1 - 1 / restart.r_hat**2)
        squared_distance = (restart.mean - main.mean) ** 2 + between_chains
        allowed = main.variance + UNSEEN_VISITS / sample_size[..., None, None]
        agree.append(jnp.all(squared_distance <= allowed, axis=(-2, -1)))
    return ~jnp.stack(agree).all(axis=0)


@jax.jit
def widened_for_rare_modes(main: Frequencies, restart: Frequencies, share: Array) -> Frequencies:
    """Add to the main run's squared errors whatever the restart varied by beyond them.

    A few long visits to a rare mode can make up most of an error, and a run may see none of them.
    The restart has as many chains as the main run, and ran for `share` of its sweeps.
    """
    excess = jnp.fmax(0, (restart.error * share) ** 2 - main.error**2 * share)
    return main._replace(error=jnp.sqrt(main.error**2 + excess))


def with_frozen_variables_checked(
    result: Marginals, estimator: Estimator, betas: AnyArray, counts: Frequencies
) -> Marginals:
    """Flag a converged result in which some variable never changed, although it could have.

    Traced tables cannot be read, so there every frozen variable is flagged.
    """
    model, possible = estimator.model, estimator.possible
    xp = array_module(counts, model, betas)
    shares = xp.asarray(counts.mean)
    if shares.shape[-1] < model.max_states:
        shares = xp.concatenate([1 - shares, shares], axis=-1)
    constant = (xp.asarray(counts.variance) == 0).all(axis=-1, keepdims=True)
    frozen_at = xp.take(constant & (shares == 1), estimator.orbits.index, axis=-2)
    frozen_at &= xp.broadcast_to(possible.sum(axis=-1, keepdims=True) > 1, frozen_at.shape)
    suspect = xp.any(frozen_at, axis=(-2, -1)) & xp.asarray(result.converged)
    if not is_traced(suspect):
        suspect = np.array(suspect)
        for place in map(tuple, np.argwhere(suspect)):
            with contextlib.suppress(IntractableError):
                suspect[place] = _could_move(model, float(betas[place]), frozen_at[place], possible)
    return with_problem(result, MarginalProblem.FROZEN_VARIABLE, suspect)


def _could_move(
    model: Model, beta: float, frozen_at: Bool[np.ndarray, "variables states"], possible: AnyArray
) -> bool:
    """Tell whether some values of its neighbours could give a frozen variable another state.

    The log odds of that state are bounded by the sum over factors of their largest gain, so a
    False is a proof.
    """
    state, is_frozen = frozen_at.argmax(axis=1), np.asarray(frozen_at.any(axis=1))
    log_odds = np.where(possible & ~frozen_at, 0.0, -np.inf)
    for scopes, tables in model.factors().tempered(beta).blocks:
        for place, variables in enumerate(scopes.T):
            rows = np.flatnonzero(is_frozen[variables])
            if not rows.size:
                continue
            by_state = np.moveaxis(tables[rows], place + 1, 1)
            by_state = by_state.reshape(len(rows), by_state.shape[1], -1)
            own = by_state[np.arange(len(rows)), state[variables[rows]]][:, None]
            # Neighbours that forbid the frozen state force a move.
            gains = np.subtract(by_state, own, out=by_state.copy(), where=by_state > -np.inf)
            bounded = np.nan_to_num(gains.max(axis=2), posinf=1e200, neginf=-1e250)
            np.add.at(log_odds[:, : bounded.shape[1]], variables[rows], bounded)
    return bool((log_odds[is_frozen] > _NEGLIGIBLE_LOG_ODDS).any())


def _ordered_states(model: MarkovLogic, chains: int) -> Int[AnyArray, "chains variables"]:
    """Make an ordered initial state for each chain.

    Patterns of true and false reach only the first and last state of a `!` argument, so up to a
    quarter of the chains repeat one state instead.
    """
    if model.max_states <= 2:
        return _by_predicate(model, chains)
    alike = _best_uniform_configurations(model, min(model.max_states, math.ceil(chains / 4)))
    return jnp.concatenate([alike, _by_predicate(model, chains - len(alike))])


def _by_predicate(model: MarkovLogic, chains: int) -> Int[np.ndarray, "chains variables"]:
    """Cycle through all false, all true, and then each predicate alone true and alone false."""
    counts = model._kind_sizes()
    alone = np.vstack([np.zeros(len(counts), bool), np.eye(len(counts), dtype=bool)])
    patterns = np.stack([alone, ~alone], axis=1).reshape(-1, len(counts))
    true = np.repeat(patterns[np.arange(chains) % len(patterns)], counts, axis=1)
    return (true * (model.cardinalities - 1)).astype(model.dtype)


@functools.partial(jax.jit, static_argnames="count")
def _best_uniform_configurations(model: Model, count: int) -> Int[Array, " count *shape"]:
    """Find the configurations of lowest energy among those that repeat one state."""

    def uniform(state: Array) -> Array:
        states = jnp.minimum(state, model.cardinalities - 1).reshape(model.shape)
        return model.clamp(model.values_of(states).astype(model.dtype))

    energies = jax.lax.map(lambda state: model.energy(uniform(state)), jnp.arange(model.max_states))
    return jax.vmap(uniform)(energies.argsort()[:count])
