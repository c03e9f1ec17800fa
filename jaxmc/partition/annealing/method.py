"""Set annealing up for a model, and say what it found."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxmc.kernels.paths import bounding_chains, path_for
from jaxmc.kernels.random_bits import host_random
from jaxmc.kernels.rounding import DRAW_RESPONSE, FLOAT32_ERROR
from jaxmc.models import Factors, Model, factor_graph
from jaxmc.partition.annealing.branch import Branch, Target
from jaxmc.partition.annealing.enclosure import Enclosure
from jaxmc.partition.annealing.scheduler import run_batches
from jaxmc.partition.annealing.starts import BurntInStarts, CoalescedStarts, Starts
from jaxmc.partition.annealing.verdict import judge
from jaxmc.partition.answer import Answer
from jaxmc.partition.budget import Budget
from jaxmc.partition.coalescence import Coalescer
from jaxmc.partition.energy_range import EnergyRange
from jaxmc.partition.mixing import BURN_IN_SHARE_OF_DELTA, Mixing, dobrushin
from jaxmc.partition.reduction import free_part, reduce_model, soften
from jaxmc.partition.request import Findings, Request, nothing_allowed
from jaxmc.partition.walker import Walker
from jaxmc.variational.mini_buckets import affordable_mini_buckets, is_quick

_MOST_PATHS, _FEWEST_PATHS, _BATCH_VARIABLES = 128, 8, 2**22


class _Site(NamedTuple):
    """One beta's share of the work. The energy on its paths exceeds the model's by `offset`."""

    target: Target
    is_assumed: bool
    offset: float


def by_annealing(key: Array, model: Model, betas: np.ndarray, request: Request) -> Findings:
    factors, budget, random = model.factors(), request.budget, host_random(key)
    distinct = np.unique(betas).tolist()
    known = {beta: _known_answer(factors, beta) for beta in distinct}
    open_betas = [beta for beta in distinct if known[beta] is None]
    request = request._replace(delta=request.delta / max(len(open_betas), 1))
    # Zeros do not scale with beta, so such a model is softened anew for each.
    signs = [[beta for beta in open_betas if sign * beta > 0] for sign in (-1, 1)]
    groups = [[beta] for beta in open_betas] if factors.has_zeros else filter(None, signs)
    branches: list[Branch] = []
    sites: dict[float, _Site] = {}
    for group in groups:
        branch, members = _branch(model, factors, group, request, random)
        branches.append(branch)
        sites.update(zip(group, members, strict=True))

    def standing() -> str:
        intervals = (site.target.enclosure.interval for site in sites.values())
        widest = max(intervals, key=lambda interval: interval.width)
        return f"{widest.lower:.3f} to {widest.upper:.3f}"

    with budget.until_spent():
        run_batches(branches, budget, standing)
    answers, remarks = dict(known), {}
    for beta, (target, is_assumed, offset) in sites.items():
        ceiling = functools.partial(mini_bucket_ceiling, model, beta, budget)
        answer, remarks[beta] = judge(
            target, is_assumed, factors.has_zeros, request, ceiling, nothing_allowed(model)
        )
        energy = target.enclosure.mean_energy
        answers[beta] = answer._replace(beta_energy=target.enclosure.beta * (energy - offset))
    return Findings.of([answers[beta] for beta in betas], remarks)


def mini_bucket_ceiling(model: Model, beta: float, budget: Budget) -> float:
    if budget.ended_by == "interrupt" or not is_quick(model):
        return math.inf
    found = None
    with budget.until_spent():
        found = affordable_mini_buckets(model, beta, budget.overtime)
    return math.inf if found is None else found.log_bound


def _known_answer(factors: Factors, beta: float) -> Answer | None:
    """Where the tables alone give Z."""
    if not factors.has_zeros:
        energies = EnergyRange.of(factors, beta)
        return energies.flat_answer() if energies.is_flat else None
    tables = (block.log_tables.reshape(len(block.scopes), -1) for block in factors.blocks)
    if factors.constant == -np.inf or any(each.max(axis=1).min() == -np.inf for each in tables):
        return Answer.exact(-math.inf)
    return None


def _branch(
    model: Model,
    factors: Factors,
    betas: list[float],
    request: Request,
    random: np.random.Generator,
) -> tuple[Branch, list[_Site]]:
    hard = None
    if factors.has_zeros:
        tempered = factors.tempered(betas[0])
        hard, betas = factor_graph(*free_part(tempered)), [1.0]
        factors = soften(tempered, request.epsilon / 20)
    reduced = reduce_model(model if hard is None else None, factors)
    path, budget = path_for(reduced.model), request.budget
    count = np.clip(_BATCH_VARIABLES // reduced.model.size, _FEWEST_PATHS, _MOST_PATHS)
    chains = max(1 << int(count).bit_length() - 1, path.kernel.chain_multiple)
    paths, bounds = Walker(path, chains, 1, random, budget), bounding_chains(reduced.model)
    coalescer = bounds and Coalescer(bounds, chains, random, budget)
    magnitude = reduced.energies.magnitude
    rounding = magnitude * FLOAT32_ERROR + reduced.energies.spread * (
        DRAW_RESPONSE * path.draw_error + path.gain_error
    )
    burn_in_delta = 0.0 if coalescer else BURN_IN_SHARE_OF_DELTA * request.delta

    def site(beta: float) -> _Site:
        energies = reduced.energies_at(beta)
        certain = reduced.original.scaled(beta).certain_interval()
        if hard is not None:
            certain = certain._replace(lower=-math.inf, estimate=math.nan)
        base = factors.log_configurations + beta * reduced.constant
        delta = request.delta - burn_in_delta
        enclosure = Enclosure(beta, base, certain, abs(beta) * rounding, request.epsilon, delta)
        starts: Starts | None = None
        is_assumed = False
        if coalescer:
            starts = CoalescedStarts(coalescer, beta, enclosure.goal)
        else:
            mixing = dobrushin(factors, beta)
            if mixing is None and hard is None and request.relaxation_bound is not None:
                mixing = Mixing.from_norm(request.relaxation_bound, energies.log_least_probability)
                is_assumed = True
            starts = mixing and BurntInStarts(paths, mixing, beta, burn_in_delta)
        offset = reduced.constant if hard is None else factors.constant
        return _Site(Target(enclosure, starts), is_assumed, offset)

    sites = [site(beta) for beta in betas]
    heat = reduced.model.size / magnitude if magnitude else 1.0
    return Branch(paths, [each.target for each in sites], 2 * heat, hard), sites
