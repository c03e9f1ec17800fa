"""A model restated for the fastest kernel that fits it, with the same Z up to a known factor."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxmc.kernels import PackedGibbs
from jaxmc.kernels.rounding import FLOAT32_ERROR
from jaxmc.models import (
    FactorBlock,
    Factors,
    Lattice,
    MarkovLogic,
    Model,
    Potts,
    factor_graph,
    ising_graph,
)
from jaxmc.models.ising import Ising
from jaxmc.models.pairwise import is_on_lattice
from jaxmc.partition.interval import FLOAT64_ERROR, EnergyRange
from jaxmc.partition.result import TRY_EXACT
from jaxmc.support.errors import IntractableError

# A zero's penalty also outweighs the widest table, up to this much.
_LARGEST_RIVAL_TERM = 30.0
_LARGEST_SCALE = 1e25


class Reduction(NamedTuple):
    """The original's log Z is `model`'s plus beta times `constant`."""

    model: Model
    constant: float
    energies: EnergyRange
    """Those of `model`, at beta = 1."""
    original: EnergyRange
    """Those of the original, whose size decides how far float64 rounds `constant`."""

    def energies_at(self, beta: float) -> EnergyRange:
        """Scale the energies, refusing a scale at which float32 would flush a weight to zero."""
        magnitude = self.energies.magnitude
        if max(abs(beta), magnitude, abs(beta) * magnitude) > _LARGEST_SCALE:
            raise IntractableError(
                "beta, the sum of the weights, and their product must each be below "
                f"{_LARGEST_SCALE:g} for float32, got {beta:g} and {magnitude:.2g}; "
                f"rescale them, write a forbidden entry as -inf, or {TRY_EXACT}"
            )
        return self.energies.scaled(beta)

    def restated(self, original: Model, spins: np.ndarray) -> np.ndarray:
        """Convert configurations of `model` to those of the original."""
        states = self.model.states_of(spins.reshape(len(spins), -1))
        if self.model.size < original.size:
            whole = np.zeros((len(spins), original.size), int)
            whole[:, original.observed] = original.observed_states
            whole[:, ~original._clamped] = states
            states = whole
        return original.values_of(states).astype(original.dtype).reshape(-1, *original.shape)


def reduce_model(model: Model | None, factors: Factors) -> Reduction:
    """Restate factors that have no zeros and a free variable.

    `model` is theirs, if they have one.
    """
    reduced, constant = (model and _on_lattice(model)) or _over_free_variables(factors)
    original = EnergyRange.of(factors)
    if model is not None:
        cancelled = max(_settled_magnitude(model) - abs(factors.constant), 0.0)
        original = original._replace(magnitude=original.magnitude + cancelled)
    energies = original.shifted(constant)
    if reduced is not model:
        own = EnergyRange.of(reduced.factors())
        # Allowances are multiples of the magnitude, so the host's rounding joins it to scale.
        magnitude = own.magnitude + original.magnitude * FLOAT64_ERROR / FLOAT32_ERROR
        energies = energies._replace(magnitude=magnitude, spread=own.spread)
    return Reduction(reduced, constant, energies, original)


def _settled_magnitude(model: Model) -> float:
    """Add the sizes of the terms that no free variable is in.

    They may cancel in `Factors.constant`, but the model's own energy adds them in float32.
    """
    total, clamped, states = 0.0, model._clamped, np.zeros(model.size, int)
    if isinstance(model, MarkovLogic):
        total = float(np.abs(model.weights) @ np.array(model.structure.satisfied, float))
    if clamped.any():
        states[model.observed] = model.observed_states
        for scopes, tables in model.factor_blocks():
            rows = np.flatnonzero(clamped[scopes].all(axis=1))
            total += float(np.abs(np.asarray(tables)[rows, *states[scopes[rows]].T]).sum())
    return total


def _on_lattice(model: Model) -> tuple[Model, float] | None:
    """Keep a lattice that a lattice's kernel serves. A graph of the free spins serves the rest."""
    if is_on_lattice(model) and PackedGibbs.can_bound(model):
        return model, 0.0
    if isinstance(model, Potts) and is_on_lattice(model):
        if model.states > 2:
            is_fast = isinstance(model.structure, Lattice) or PackedGibbs.suits_annealing(model)
            return _centred(model) if is_fast else None
        if model.field.ndim == 1:
            field = np.diff(model.field)[0] / 2
            twin = Ising(model.evidence, model.structure, model.coupling / 2, field)
            if PackedGibbs.can_bound(twin):
                return twin, float(twin.edge_couplings().sum() + model.size * model.field.mean())
    return None


def _centred(model: Potts) -> tuple[Model, float]:
    """Take out what a uniform field adds to every state, which float32 would round each sweep."""
    if model.field.ndim > 1 or not (mean := float(model.field.mean())):
        return model, 0.0
    return dataclasses.replace(model, field=model.field - mean), model.size * mean


def _over_free_variables(factors: Factors) -> tuple[Model, float]:
    """Build an Ising model if the factors allow it, and else their tables less their means."""
    sizes, blocks = free_part(factors)
    means = [tables.mean(axis=tuple(range(1, tables.ndim)), keepdims=True) for _, tables in blocks]
    constant = factors.constant + sum(float(mean.sum()) for mean in means)
    if sizes.max() == 2 and all(scopes.shape[1] <= 2 for scopes, _ in blocks):
        return _as_ising(len(sizes), blocks), constant
    pairs = zip(blocks, means, strict=True)
    centred = [(scopes, tables - mean) for (scopes, tables), mean in pairs]
    return factor_graph(sizes, centred), constant


def free_part(factors: Factors) -> tuple[np.ndarray, list[FactorBlock]]:
    """Give the cardinalities and factors with the free variables numbered from 0."""
    free = factors.cardinalities > 1
    number = np.cumsum(free) - 1
    blocks = [FactorBlock(number[scopes], tables) for scopes, tables in factors.blocks]
    return factors.cardinalities[free], blocks


def soften(factors: Factors, growth: float) -> Factors:
    """Replace each zero by a small weight. Z can only grow, and should by less than this share."""
    blocks, broken, widest = [], 0, 0.0
    for scopes, tables in factors.blocks:
        axes, allowed = tuple(range(1, tables.ndim)), tables > -np.inf
        least = np.min(tables, axes, where=allowed, initial=np.inf, keepdims=True)
        least = np.where(least < np.inf, least, 0.0)
        blocks.append((scopes, tables, least))
        broken += int((~allowed).sum())
        widest = max(widest, float((tables - least).max()))
    penalty = math.log(max(broken, 1) / growth) + min(widest, _LARGEST_RIVAL_TERM)
    softened = (FactorBlock(s, np.maximum(tables, least - penalty)) for s, tables, least in blocks)
    return Factors(factors.cardinalities, tuple(softened), factors.constant)


def _as_ising(size: int, blocks: list[FactorBlock]) -> Ising:
    spin, fields = np.array([-1.0, 1.0]), np.zeros(size)
    edges, couplings = np.zeros((0, 2), int), np.zeros(0)
    for scopes, tables in blocks:
        if scopes.shape[1] == 1:
            fields += np.bincount(scopes[:, 0], tables @ spin / 2, size)
        else:
            edges, couplings = scopes, tables @ spin @ spin / 4
            for end in (0, 1):
                fields += np.bincount(scopes[:, end], tables.mean(axis=2 - end) @ spin / 2, size)
    return ising_graph(edges, couplings, fields)
