"""Marginals by self-normalised importance sampling from weighted mini-buckets."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxmc.kernels.random_bits import host_random
from jaxmc.marginal.diagnostics import FEWEST_DRAWS, UNSEEN_VISITS, ModeProblem
from jaxmc.marginal.frequencies import Tuples, labelled, possible_entries, table_shape
from jaxmc.marginal.labels import Labels
from jaxmc.marginal.request import SamplingOptions, impossibility, possible_states
from jaxmc.marginal.result import Marginals
from jaxmc.models import Model
from jaxmc.montecarlo.bounded_importance import CappedMean, batch_size, choose_proposal
from jaxmc.support.deadline import Deadline, OutOfTime
from jaxmc.support.pytree import is_staged
from jaxmc.symmetry import Orbits

# `converged` needs an upper bound on Z, at this risk, that leaves at most this share unseen.
_LARGEST_UNSEEN, _RISK = 0.03, 0.02
_SHARE_FOR_PROPOSAL = 0.5
_MOST_ROUNDS = 16
_LATE_BATCH = 256


class _WeightedMeans:
    """Sums of w f, w^2 f and w^2 f^2, in units of the largest weight so far."""

    def __init__(self, features: int) -> None:
        self._sums, self._log_unit = np.zeros((3, 1 + features)), -math.inf

    def add(self, values: Float[np.ndarray, "features samples"], log_weights: np.ndarray) -> None:
        if (log_unit := max(self._log_unit, log_weights.max())) == -math.inf:
            return
        weights = np.exp(log_weights - log_unit)
        values = np.vstack([np.ones(len(weights)), values])
        sums = np.array([values @ weights, values @ weights**2, values**2 @ weights**2])
        shrink = math.exp(self._log_unit - log_unit) ** np.array([[1], [2], [2]])
        self._sums, self._log_unit = shrink * self._sums + sums, log_unit

    def means_and_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The delta method's errors, widened for a rare state that happened to be missed."""
        if self._log_unit == -math.inf:
            return self._sums[0, 1:], np.full_like(self._sums[0, 1:], np.nan)
        total, squares, _ = self._sums[:, 0]
        first, second, third = self._sums[:, 1:]
        means = first / total
        variances = np.maximum(third - 2 * means * second + means**2 * squares, 0) / total**2
        unseen = UNSEEN_VISITS * squares / total**2
        return means, np.minimum(np.sqrt(variances + unseen**2), 0.5)


class _Allowance:
    """The time left for one beta. Ctrl-C ends it for that beta and for all after it.

    Work stops between batches once that time is up, and within one only at `overtime`.
    """

    def __init__(self, deadline: Deadline, overtime: Deadline) -> None:
        self._whole = self._share = deadline
        self.overtime = overtime
        self.interrupted = False

    def share_among(self, betas: int) -> None:
        self._share = self._whole.share(1 / betas)

    def left(self) -> float:
        return 0.0 if self.interrupted else self._share.left()

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            if self.interrupted:
                raise
            self.interrupted, self.overtime = True, self.overtime.after_interrupt()


def importance_marginals(
    key: Array,
    model: Model,
    betas: Any,
    orbits: Orbits,
    labels: Labels,
    tuples: Tuples,
    options: SamplingOptions,
    deadline: Deadline,
    overtime: Deadline,
) -> Marginals:
    """It makes as many draws as the chains would, and more rounds if they can earn `converged`."""
    if is_staged(key, model, betas):
        raise TypeError(
            'method="importance" builds its proposal on the host: call it outside jit and vmap, '
            "or use jaxmc.montecarlo.importance_sample"
        )
    allowance, chains = _Allowance(deadline, overtime), options.chain_count(model)
    random, samples = host_random(key), chains * options.sweeps
    runs: list[tuple[np.ndarray, np.ndarray, CappedMean | None]] = []
    for done, beta in enumerate(betas.ravel().tolist()):
        allowance.share_among(betas.size - done)
        try:
            allowance.overtime.check()
            runs.append(_at_beta(model, beta, orbits, tuples, samples, allowance, random))
        except OutOfTime:
            unknown = np.full(_features(model, orbits, tuples), np.nan)
            runs.append((unknown, unknown, None))
    means, errors = (np.reshape([run[part] for run in runs], (*betas.shape, -1)) for part in (0, 1))
    possible, weights = possible_states(model), [run[2] for run in runs]

    def table(places: np.ndarray, allowed: np.ndarray, axes: Any) -> tuple[np.ndarray, np.ndarray]:
        uncertain = allowed & (allowed.sum(axis=axes, keepdims=True) > 1)
        uniform = 1 / np.maximum(allowed.sum(axis=axes, keepdims=True), 1)
        found = np.where(np.isnan(means[..., places]), uniform, means[..., places])
        mean = np.where(uncertain, found, allowed)
        return mean, np.where(uncertain, errors[..., places], 0.0)

    places = np.arange(first := orbits.count * model.max_states).reshape(orbits.count, -1)
    shape = (*model.shape, model.max_states)
    single = table(places[np.asarray(orbits.index)].reshape(shape), possible.reshape(shape), -1)
    joint = []
    for variables in tuples:
        allowed = possible_entries(model, variables, possible)
        places = np.arange(first, first := first + allowed.size).reshape(allowed.shape)
        joint.append(labelled(labels, variables, *table(places, allowed, None)))
    drawn = min(each.samples if each else 0 for each in weights)
    sizes = [each.effective_sample_size if each else 0.0 for each in weights]
    cut_short = "time_limit" if drawn < samples else None
    return Marginals(
        *single,
        joint=tuple(joint),
        beta=betas,
        r_hat=np.full(betas.shape, np.nan),
        effective_sample_size=np.reshape(sizes, betas.shape),
        problems=np.reshape([_problems(each) for each in weights], betas.shape).astype(np.int32),
        sweeps=np.int32(drawn // chains),
        orbits=orbits.count,
        method="importance",
        stopped_by="interrupt" if allowance.interrupted else cut_short,
        _labels=labels,
    )


def _features(model: Model, orbits: Orbits, tuples: Tuples) -> int:
    joint = sum(math.prod(table_shape(model, each)) for each in tuples)
    return orbits.count * model.max_states + joint


def _at_beta(
    model: Model,
    beta: float,
    orbits: Orbits,
    tuples: Tuples,
    samples: int,
    allowance: _Allowance,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, CappedMean]:
    chosen = None
    while chosen is None:
        with allowance.interruptible():
            seconds, radius = _SHARE_FOR_PROPOSAL * allowance.left(), _LARGEST_UNSEEN / 3
            chosen = choose_proposal(model, beta, random, radius, seconds, allowance.overtime)
    proposal, outlook, _ = chosen
    if proposal.log_bound == -math.inf:
        raise ValueError(impossibility(model))
    index, sizes = np.asarray(orbits.index), np.asarray(orbits.sizes)
    average = sparse.csr_array((1 / sizes[index], (index, np.arange(model.size))))
    shapes = [table_shape(model, each) for each in tuples]
    features = _features(model, orbits, tuples)
    means = _WeightedMeans(features)
    weights = CappedMean(proposal.log_bound, outlook, _LARGEST_UNSEEN / 2, _RISK)
    at_once = min(batch_size(model), 2**24 // features + 1)

    def add_batch(count: int) -> np.ndarray:
        states, log_weights = proposal.draw(random, count, allowance.overtime)
        shares = np.stack([average @ (states == state) for state in range(model.max_states)], 1)
        cells = (
            np.arange(math.prod(shape))[:, None] == np.ravel_multi_index(states[list(each)], shape)
            for each, shape in zip(tuples, shapes, strict=True)
        )
        means.add(np.vstack([shares.reshape(-1, count), *cells]), log_weights)
        return log_weights

    if allowance.left() <= 0:
        at_once = min(at_once, _LATE_BATCH)
    for _ in range(_MOST_ROUNDS):
        batches = []
        with allowance.interruptible(), contextlib.suppress(OutOfTime):
            for first in range(0, samples, at_once):
                batches.append(add_batch(min(at_once, samples - first)))
                if allowance.left() <= 0:
                    break
        if not batches and weights.samples:
            break
        weights.add(np.concatenate(batches or [add_batch(min(at_once, samples, _LATE_BATCH))]))
        in_reach = weights.forecast.samples_needed(_LARGEST_UNSEEN, _RISK) < _MOST_ROUNDS * samples
        if allowance.left() <= 0 or not (in_reach and _problems(weights)):
            break
    return *means.means_and_errors(), weights


def _problems(weights: CappedMean | None) -> int:
    if weights is None:
        return ModeProblem.NO_DRAWS
    if not weights.effective_sample_size:
        return ModeProblem.NO_SOLUTION
    few = weights.effective_sample_size < FEWEST_DRAWS
    unseen = -math.expm1(weights.estimate - weights.upper) > _LARGEST_UNSEEN
    return few * ModeProblem.FEW_DRAWS.value | unseen * ModeProblem.UNSEEN_MASS.value
