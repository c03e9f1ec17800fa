"""Proofs of how fast a Gibbs sweep forgets its start.

Dobrushin's condition bounds the sweep's norm from the tables alone. Beyond it, bounding chains that
coalesce give both a bound on the norm and exact draws.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, UInt32
from scipy import sparse, special

from jaxmc.kernels.base import BoundingKernel, BoundingSweep
from jaxmc.kernels.random_bits import SweepCounter, fresh_seed
from jaxmc.kernels.select import select_bounding_kernel
from jaxmc.models import Factors, Model
from jaxmc.runtime.budget import Budget
from jaxmc.runtime.checkpoint import Arrays
from jaxmc.runtime.loop import Count, Process, ShardedDriver
from jaxmc.runtime.sharding import Sharding
from jaxmc.support import checks
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import Tree

BURN_IN_SHARE_OF_DELTA = 0.05
_POWER_STEPS = 200
_POWER_TOLERANCE = 1e-4
_CHECKS_PER_DOUBLING = 4


class Decay(NamedTuple):
    """After t sweeps from any start, the total variation is at most exp(log_start) rate^t."""

    rate: float
    log_start: float

    def sweeps_to(self, distance: float) -> int:
        if self.rate == 0:
            return 1
        return max(1, math.ceil((math.log(distance) - self.log_start) / math.log(self.rate)))


class Mixing(NamedTuple):
    """`norm` is Lambda: a bound below 1 on the L2(pi) operator norm of P - Pi."""

    norm: float
    decays: tuple[Decay, ...]

    @classmethod
    def from_norm(cls, norm: float, log_least_probability: float) -> "Mixing":
        return cls(norm, (Decay(norm, -math.log(2) - log_least_probability / 2),))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Mixing":
        """Invert `to_arrays`."""
        return cls(float(arrays["norm"]), tuple(map(Decay._make, arrays["decays"].tolist())))

    def to_arrays(self) -> Arrays:
        """Give what a checkpoint keeps."""
        return {"norm": np.array(self.norm), "decays": np.array(self.decays)}

    def burn_in(self, distance: float) -> int:
        """Count the sweeps that bring any start within this total variation of the target."""
        return min(decay.sweeps_to(distance) for decay in self.decays)


def checked_norm(relaxation_bound: float) -> float:
    """Check that the argument `relaxation_bound` lies in [0, 1)."""
    if not 0 <= checks.number("relaxation_bound", relaxation_bound) < 1:
        raise ValueError(
            "relaxation_bound must be Lambda in [0, 1), which is 1 - 1 / (relaxation time); "
            f"got {relaxation_bound}"
        )
    return float(relaxation_bound)


def dobrushin(factors: Factors, beta: float) -> Mixing | None:
    """Test Dobrushin's condition, for any scan order and every beta of this size or less.

    Any positive weights w bound the influence matrix's spectral radius by max (Cw) / w. Power
    iteration tightens that and spreads the weights, so every iterate's decay is kept.
    """
    if factors.has_zeros:
        return None
    influence = influence_matrix(factors, beta)
    weights, decays = np.ones(influence.shape[0]), []
    for _ in range(_POWER_STEPS):
        influenced = influence @ weights
        ratios = influenced / weights
        if ratios.max() < 1:
            decays.append(Decay(float(ratios.max()), math.log(weights.sum() / weights.min())))
        # The matrix is symmetric, so this quotient bounds the radius from below.
        least_radius = weights @ influenced / (weights @ weights)
        if least_radius >= 1 or ratios.max() - least_radius <= _POWER_TOLERANCE * (
            1 - ratios.max()
        ):
            break
        weights += influenced
        weights = np.maximum(weights / weights.max(), 1e-100)
    return Mixing(min(decay.rate for decay in decays), tuple(decays)) if decays else None


def influence_matrix(factors: Factors, beta: float) -> sparse.csr_array:
    """Bound the total variation by which j can move i's conditional: tanh(|beta| D_ij / 4)."""
    size = len(factors.cardinalities)
    strength = sparse.csr_array((size, size))
    for scopes, tables in factors.blocks:
        for first, second in itertools.combinations(range(scopes.shape[1]), 2):
            entries = (_interaction(tables, first, second), (scopes[:, first], scopes[:, second]))
            strength += sparse.csr_array(entries, shape=(size, size))
    return ((strength + strength.T) * (abs(beta) / 4)).tanh()


def _interaction(tables: np.ndarray, first: int, second: int) -> np.ndarray:
    """Find each table's largest |t(a, b) - t(a', b) - t(a, b') + t(a', b')| over two axes."""
    if tables.strides[0] == 0 and len(tables) > 1:
        return np.repeat(_interaction(tables[:1], first, second), len(tables))
    tables = np.moveaxis(tables, (first + 1, second + 1), (1, 2))
    largest = np.zeros(len(tables))
    for state in range(1, tables.shape[1]):
        spans = np.ptp(tables[:, :state] - tables[:, state, None], axis=2)
        largest = np.maximum(largest, spans.reshape(len(tables), -1).max(axis=1))
    return largest


class MeetingTimes(NamedTuple):
    """The sweeps by which half, nine tenths and all of a batch had met."""

    half: int
    most: int
    every: int

    def sweeps_for(self, apart: float) -> int:
        """Forecast when only this share is still apart, if the tail is exponential."""
        lifetime = max(self.most - self.half, 1) / math.log(5)
        return max(self.every, math.ceil(self.most + lifetime * math.log(0.1 / apart)))


class BoundingState(NamedTuple):
    numbers: UInt32[Array, " chains"]
    counter: SweepCounter
    bounds: Tree


class BoundingChains(Process[BoundingState]):
    """Pairs of bounding chains at the beta that `parameters` were made for."""

    model: Model
    kernel: BoundingKernel
    parameters: Tree

    def init(self, seed: Array, shard: Array, sharding: Sharding) -> BoundingState:
        """Start a shard's pairs as far apart as they can be."""
        numbers = sharding.numbers(shard)
        bounds = self.kernel.widest_bounds(self.model, len(numbers))
        return BoundingState(numbers, SweepCounter.at_start(seed).tick(), bounds)

    def prepare(self, state: BoundingState) -> BoundingSweep:
        return self.kernel.bounding_sweep(self.model, self.parameters, len(state.numbers))

    def inputs(self, constants: BoundingSweep, state: BoundingState, ahead: Count) -> Array:
        return state.counter.tick(ahead).keys(state.numbers)

    def step(
        self, constants: BoundingSweep, state: BoundingState, inputs: Array
    ) -> tuple[BoundingState, None]:
        return state._replace(bounds=constants(inputs, state.bounds)), None

    def tally(self, state: BoundingState, records: None, sweeps: Count) -> BoundingState:
        return state._replace(counter=state.counter.tick(sweeps))

    def lower_and_met(self, state: BoundingState) -> tuple[Array, Bool[Array, " chains"]]:
        """Give each pair's lower bound, and whether the upper one equals it."""
        lower, upper = self.kernel.decode_bounds(self.model, state.bounds)
        return lower, (lower == upper).reshape(len(lower), -1).all(axis=1)


class Coalescence:
    """One batch of bounding chains at a time, on every core or device."""

    def __init__(
        self,
        model: Model,
        kernel: BoundingKernel,
        pairs: int,
        random: np.random.Generator,
        budget: Budget,
    ) -> None:
        self._model, self._kernel, self._pairs, self._random = model, kernel, pairs, random
        self.sweep_cost = 2 * pairs * model.size
        process = BoundingChains(model, kernel, kernel.bounding_parameters(model, 0.0))
        self._driver = ShardedDriver.over_chains(
            process, pairs, kernel.chain_multiple, budget, self.sweep_cost
        )

    @classmethod
    def for_model(
        cls, model: Model, pairs: int, random: np.random.Generator, budget: Budget
    ) -> "Coalescence | None":
        """Build the chains, if some kernel can bound this model's."""
        kernel = select_bounding_kernel(model)
        return None if kernel is None else cls(model, kernel, pairs, random, budget)

    def run(self, beta: float, sweeps: int) -> tuple[np.ndarray, Bool[np.ndarray, " pairs"]]:
        """Make a fixed number of sweeps, and give each pair's lower bound and whether it met."""
        self._start(beta)
        return self._advance(sweeps)

    def probe(self, beta: float, limit: int) -> MeetingTimes | None:
        """Run a pilot until all pairs have met, or return None if `limit` sweeps are too few."""
        self._start(beta)
        times, shares = [0], [0.0]
        while shares[-1] < 1:
            if times[-1] >= limit:
                return None
            times.append(min(limit, math.ceil((times[-1] + 1) * 2 ** (1 / _CHECKS_PER_DOUBLING))))
            shares.append(self._advance(times[-1] - times[-2])[1].mean())
        return MeetingTimes(*(times[np.searchsorted(shares, share)] for share in (0.5, 0.9, 1)))

    def mixing(self, beta: float, sweeps: int, delta: float) -> Mixing:
        """Bound Lambda at this beta, with probability 1 - delta, for a sweep of two colours.

        Such a sweep's norm is the root of its eigenvalue, and the chance of staying apart for
        `sweeps` sweeps bounds that eigenvalue to the power `sweeps`.
        """
        met = int(self.run(beta, sweeps)[1].sum())
        if not met:
            raise IntractableError(
                f"no bounding chains met at beta {beta:g}, so nothing bounds their mixing; "
                "use method 'anneal'"
            )
        clopper_pearson = special.betaincinv(self._pairs - met + 1, met, 1 - delta)
        rate = float(clopper_pearson) ** (1 / sweeps)
        # Rounding down to whole runs of `sweeps` costs one of them, and the colours' order a sweep.
        return Mixing(math.sqrt(rate), (Decay(rate, -(sweeps + 1) * math.log(rate)),))

    def _start(self, beta: float) -> None:
        driver = self._driver
        parameters = driver.replicate(self._kernel.bounding_parameters(self._model, beta))
        driver.process = dataclasses.replace(driver.process, parameters=parameters)  # type: ignore[call-arg]
        driver.start(BoundingChains.init, fresh_seed(self._random))

    def _advance(self, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
        self._driver.advance(sweeps)
        return self._driver.read(BoundingChains.lower_and_met)
