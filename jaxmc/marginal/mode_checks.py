"""What the verdict on a Markov logic network needs to know of each single chain.

Short runs from other starts. Chains that all sit in one mode agree, and so pass R-hat.

Whether a variable that never moved is held by its own factors, or only by its neighbours.
"""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.exact.ordering import is_free
from jaxmc.marginal.diagnostics import UNSEEN_VISITS
from jaxmc.marginal.estimator import Estimator
from jaxmc.marginal.frequencies import Frequencies
from jaxmc.marginal.request import SamplingOptions
from jaxmc.models import Ising, MarkovLogic, Model
from jaxmc.sampling.observers import Observer, Snapshot
from jaxmc.sampling.run import Run
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import array_module, is_traced

# This many hot chains all fall into the same one of two equal modes once in 30,000 runs.
_FEWEST_HOT_CHAINS = 16
_FEWEST_SWEEPS = 50
_FEWEST_WARMUP = 200
# Two quarters of the main run's sweeps, and a margin.
RELATIVE_COST = 0.6
_NEGLIGIBLE_LOG_MASS = -30.0
# A state whose odds cannot rise above this, whatever the neighbours do, hardly matters.
_NEGLIGIBLE_LOG_ODDS = np.log(0.01)


class Trail(NamedTuple):
    first: Int[Array, "*shape"]
    moved: Bool[Array, "..."]
    energy: Float[Array, "..."]


class Tracker(Observer):
    """Whether a chain ever left its first measured configuration, and its last energy."""

    def init(self, snapshot: Snapshot) -> Trail:
        return Trail(snapshot.spins, jnp.asarray(False), snapshot.energy)

    def update(self, carry: Trail, snapshot: Snapshot) -> Trail:
        moved = carry.moved | jnp.any(snapshot.spins != carry.first)
        return Trail(carry.first, moved, snapshot.energy)


def scouting_starts(model: Model, options: SamplingOptions) -> list[dict[str, Any]]:
    """The start and the chains of each run, and whether it is to be `sifted`.

    As many chains as before need no new program.
    """
    if len(model.observed) == model.size:
        return []
    chains = options.chain_count(model)
    starts: list[dict[str, Any]] = []
    if not options.starts_hot or chains < _FEWEST_HOT_CHAINS:
        starts.append({"start": "hot", "chains": max(chains, _FEWEST_HOT_CHAINS)})
    # Past a first-order transition, every hot chain stays disordered. Ising order grows unaided.
    if isinstance(model, MarkovLogic):
        starts.append({"start": _orderly_worlds(model, chains), "chains": chains, "sifted": True})
    elif not isinstance(model, Ising):
        starts.append({"start": _best_uniform_configurations(model, 1)[0], "chains": chains})
    return starts


def scouting_lengths(sweeps: int, warmup: int | None) -> dict[str, int]:
    """A quarter of `sweeps`, in whole tens as the driver's blocks are."""
    quarter = 10 * math.ceil(sweeps / 40)
    return {
        "warmup": max(warmup or 0, quarter, _FEWEST_WARMUP),
        "sweeps": max(quarter, _FEWEST_SWEEPS),
    }


def settling_lengths(warmup: int) -> dict[str, int]:
    """Orderly scouts are watched almost from the start.

    A mode that they leave within a full warm-up may still be one that the main chains enter too
    seldom to weigh it.
    """
    return {"warmup": 10 * max(1, warmup // 400), "sweeps": 10}


def sifted(model: Model, settled: Run, main: Run) -> Int[Array, "*betas_chains_and_shape"]:
    """Where the scouts settled, with a main chain in place of each whose mode cannot matter.

    All configurations as unlikely as a scout's hold at most their number times its weight, and Z is
    at least a main chain's weight. "Everyone is a friend" traps Gibbs, yet may weigh nothing.
    """
    here, there = (run.observed["trail"].energy for run in (main, settled))
    beta = main.beta[..., None]
    log_ratio = jnp.min(beta * here, axis=-1, keepdims=True) - beta * there
    log_count = float(np.log(model.cardinalities[is_free(model)]).sum())
    matters = jnp.isfinite(there) & (log_ratio + log_count > _NEGLIGIBLE_LOG_MASS)
    return jnp.where(matters[..., None], settled.spins, main.spins)


@jax.jit
def with_excursions(reported: Frequencies, scouted: Frequencies, share: Array) -> Frequencies:
    """The errors, as if the main run had missed what made the scouts vary more than it did.

    A few long visits to a minor mode can make up most of an error, and a run may see none of them.
    The scouts are as many as the main chains, and ran for `share` of their sweeps.
    """
    excess = jnp.fmax(0, (scouted.error * share) ** 2 - reported.error**2 * share)
    return reported._replace(error=jnp.sqrt(reported.error**2 + excess))


def _orderly_worlds(model: MarkovLogic, chains: int) -> Int[Any, "chains variables"]:
    """Patterns of true and false reach only the first and last state of a `!` argument."""
    if model.max_states <= 2:
        return _by_predicate(model, chains)
    alike = _best_uniform_configurations(model, min(model.max_states, math.ceil(chains / 4)))
    return jnp.concatenate([alike, _by_predicate(model, chains - len(alike))])


def _by_predicate(model: MarkovLogic, chains: int) -> Int[np.ndarray, "chains variables"]:
    """In turn: all false, all true, and then each predicate alone true and alone false."""
    counts = model._kind_sizes()
    alone = np.vstack([np.zeros(len(counts), bool), np.eye(len(counts), dtype=bool)])
    patterns = np.stack([alone, ~alone], axis=1).reshape(-1, len(counts))
    true = np.repeat(patterns[np.arange(chains) % len(patterns)], counts, axis=1)
    return (true * (model.cardinalities - 1)).astype(model.dtype)


@functools.partial(jax.jit, static_argnames="count")
def _best_uniform_configurations(model: Model, count: int) -> Int[Array, " count *shape"]:
    def uniform(state: Array) -> Array:
        states = jnp.minimum(state, model.cardinalities - 1).reshape(model.shape)
        return model.clamp(model.values_of(states).astype(model.dtype))

    energies = jax.lax.map(lambda state: model.energy(uniform(state)), jnp.arange(model.max_states))
    return jax.vmap(uniform)(energies.argsort()[:count])


@jax.jit
def strays(
    scouts: list[Frequencies], watched: list[Frequencies], sample_size: Float[Array, "*betas"]
) -> Bool[Array, "*betas"]:
    """Whether the scouts' means lie further from the answer than single sweeps do.

    In the same mode they lie far closer, being averages.
    """
    at_home = []
    for scouted, reported in zip(scouts, watched, strict=True):
        between_scouts = scouted.variance * (1 - 1 / scouted.r_hat**2)
        squared_distance = (scouted.mean - reported.mean) ** 2 + between_scouts
        allowed = reported.variance + UNSEEN_VISITS / sample_size[..., None, None]
        at_home.append(jnp.all(squared_distance <= allowed, axis=(-2, -1)))
    return ~jnp.stack(at_home).all(axis=0)


def suspiciously_still(
    estimator: Estimator, betas: Any, counts: Frequencies, converged: Bool[Any, "*betas"]
) -> Bool[Any, "*betas"]:
    """Only a run that is otherwise `converged` is examined. Traced tables prove nothing."""
    model, possible = estimator.model, estimator.possible
    xp = array_module(counts, model, betas)
    shares = xp.asarray(counts.mean)
    if shares.shape[-1] < model.max_states:
        shares = xp.concatenate([1 - shares, shares], axis=-1)
    constant = (xp.asarray(counts.variance) == 0).all(axis=-1, keepdims=True)
    held = (constant & (shares == 1))[..., estimator.orbits.index, :]
    held &= xp.broadcast_to(possible.sum(axis=-1, keepdims=True) > 1, held.shape)
    still = held.any(axis=(-2, -1)) & xp.asarray(converged)
    if is_traced(still):
        return still
    still = np.array(still)
    for place, beta in np.ndenumerate(betas):
        with contextlib.suppress(IntractableError):
            still[place] = still[place] and _could_move(model, beta, held[place], possible)
    return still


def _could_move(
    model: Model, beta: float, held: Bool[Any, "variables states"], possible: Bool[Any, "..."]
) -> bool:
    """Whether the others could give another possible state a chance, for a variable `held` at one.

    Each factor is granted whatever favours that state most, so a False is a proof.
    """
    factors = model.factors().tempered(beta)
    state, is_still = held.argmax(axis=1), held.any(axis=1)
    log_odds = np.where(possible & ~held, 0.0, -np.inf)
    for scopes, tables in factors.blocks:
        for place, variables in enumerate(scopes.T):
            rows = np.flatnonzero(is_still[variables])
            if not rows.size:
                continue
            by_state = np.moveaxis(tables[rows], place + 1, 1)
            by_state = by_state.reshape(len(rows), by_state.shape[1], -1)
            own = by_state[np.arange(len(rows)), state[variables[rows]]][:, None]
            # Where the others forbid the state that it holds, they force a move.
            gains = np.subtract(by_state, own, out=by_state.copy(), where=by_state > -np.inf)
            bounded = np.nan_to_num(gains.max(axis=2), posinf=1e200, neginf=-1e250)
            np.add.at(log_odds[:, : bounded.shape[1]], variables[rows], bounded)
    return bool((log_odds[is_still] > _NEGLIGIBLE_LOG_ODDS).any())
