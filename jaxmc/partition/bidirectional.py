"""Certified log Z by bidirectional Monte Carlo (Grosse, Ghahramani and Adams, 2015).

Forward annealing weights W have the mean Z(beta) / Z(0), and reverse weights V have at most its
inverse. With a lower confidence bound LCB that holds at all times, ln Z(0) + ln LCB(W) <= ln
Z(beta) <= ln Z(0) - ln LCB(V). This needs no range, variance or mixing time. Batches of paths are
added until the two bounds are close enough.
"""

import dataclasses
import functools
import itertools
import math

import numpy as np
from jaxtyping import Array

from jaxmc.kernels.packed_gibbs import PackedGibbs
from jaxmc.kernels.random_bits import host_random
from jaxmc.kernels.rounding import DRAW_RESPONSE, FLOAT32_ERROR, draw_error
from jaxmc.kernels.select import is_default, is_listed, select_annealing_kernel
from jaxmc.models import Model, factor_graph
from jaxmc.models.factors import Factors
from jaxmc.montecarlo.confidence_sequence import LowerBound
from jaxmc.partition.ais import BurntInStarts, CoalescedStarts, Paths, ReverseStarts
from jaxmc.partition.ais_tuning import (
    PILOT_STEPS,
    Batch,
    PathLengthController,
    ThermodynamicLength,
    VarianceForecast,
    run_batches,
)
from jaxmc.partition.interval import Answer, EnergyRange, Interval
from jaxmc.partition.mixing import BURN_IN_SHARE_OF_DELTA, Coalescence, Mixing, dobrushin
from jaxmc.partition.reduction import free_part, reduce_model, soften
from jaxmc.partition.result import TRY_EXACT, Findings, Request, nothing_allowed, remedy_for_stop
from jaxmc.runtime.budget import Budget
from jaxmc.runtime.checkpoint import (
    Arrays,
    generator_state,
    prefixed,
    restore_generator,
    section_name,
    unprefixed,
)
from jaxmc.support.platforms import on_cpu
from jaxmc.variational.mini_buckets import affordable_mini_buckets, is_quick

_MOST_PATHS, _FEWEST_PATHS, _BATCH_VARIABLES = 128, 8, 2**22
# An accelerator sweeps this many times the paths in about the same time.
_ACCELERATOR_BATCHES = 4
_FEWEST_SWEEPS_TO_GIVE_UP = 2**14


def by_annealing(key: Array, model: Model, betas: np.ndarray, request: Request) -> Findings:
    """Run forward and reverse paths until every interval is tight enough, or the budget ends."""
    factors, budget, random = model.factors(), request.budget, host_random(key)
    distinct = np.unique(betas).tolist()
    answers = {beta: known for beta in distinct if (known := _known_answer(factors, beta))}
    open_betas = [beta for beta in distinct if beta not in answers]
    request = request._replace(delta=request.delta / max(len(open_betas), 1))
    # Zeros do not scale with beta, so such a model is softened anew for each.
    signs = [[beta for beta in open_betas if sign * beta > 0] for sign in (-1, 1)]
    parts = [[beta] for beta in open_betas] if factors.has_zeros else filter(None, signs)
    groups = [BetaGroup(model, factors, part, request, random) for part in parts]
    targets = {beta: target for group in groups for beta, target in group.by_beta.items()}

    def widest_interval() -> str:
        widest = max((each.bounds.interval for each in targets.values()), key=lambda i: i.width)
        return f"{widest.lower:.3f} to {widest.upper:.3f}"

    def collect() -> Arrays:
        arrays = {"random": generator_state(random)}
        for number, group in enumerate(groups):
            arrays |= prefixed(str(number), group.to_arrays())
        return arrays

    def restore(arrays: Arrays) -> None:
        restore_generator(random, arrays["random"])
        for number, group in enumerate(groups):
            group.restore(unprefixed(str(number), arrays))

    section = budget.checkpoint.section(section_name("anneal", betas), collect, restore)
    with section, budget.until_spent():
        for group in groups:
            group.time_if_resumed(budget)
        run_batches(
            lambda: [b for group in groups for b in group.batches()], budget, widest_interval
        )
    remarks = {}
    for beta, target in targets.items():
        answers[beta], remarks[beta] = _judge(target, model, beta, factors.has_zeros, request)
    return Findings.of([answers[beta] for beta in betas], remarks)


class BidirectionalBounds:
    """log Z is `base` plus the log of the forward mean, or minus the log of the reverse mean.

    `margin` allows for rounding, and `certain` is what holds with no sampling at all.
    """

    def __init__(
        self,
        beta: float,
        base: float,
        certain: Interval,
        margin: float,
        epsilon: float,
        delta: float,
    ) -> None:
        self.beta, self.base, self.certain, self.margin = beta, base, certain, margin
        self._delta, self._may_restart = delta, True
        self._energies: list[tuple[np.ndarray, np.ndarray]]
        self._start()
        radius = math.log1p(epsilon)
        # How near the estimate each bound must come. Past a point, more sampling would be futile.
        self._reach = max(radius, margin + max(margin, radius) / 4)
        self.goal, self.is_limited_by_rounding = self._reach - margin, self._reach > radius

    def add_forward(self, log_weights: np.ndarray, energies: np.ndarray, stake: float) -> None:
        # The energies go first, since Ctrl-C may come while the bound is being solved for.
        alive = log_weights > -np.inf
        self._energies.append((log_weights[alive] + math.log(stake), energies[alive]))
        self.forward.add(log_weights, stake)
        self._restart_if_missed()

    def add_reverse(self, log_weights: np.ndarray, stake: float) -> None:
        self.reverse.add(log_weights, stake)
        self._restart_if_missed()

    @property
    def interval(self) -> Interval:
        return self._sampled.within(self.certain)

    @property
    def has_missed(self) -> bool:
        """Say whether the bounds have crossed. They only tighten, so sampling cannot mend it."""
        return not self._sampled.meets(self.certain)

    @property
    def _sampled(self) -> Interval:
        lower, upper = self.base + self.forward.log_bound, self.base - self.reverse.log_bound
        sides = [(self.forward, 1), (self.reverse, -1)]
        known = [(side, sign) for side, sign in sides if side.log_mean > -math.inf]
        estimate = self.certain.estimate
        if self.forward.log_mean > -math.inf:
            means = [sign * side.log_mean for side, sign in known]
            estimate = self.base + np.average(
                means, weights=[side.total_stake for side, _ in known]
            )
        return Interval(lower, upper, estimate).widened(self.margin)

    @property
    def mean_energy(self) -> float:
        """Estimate the mean energy from the weighted ends of the forward paths."""
        if self.forward.log_mean == -math.inf:
            return math.nan
        logs, energies = map(np.concatenate, zip(*self._energies, strict=True))
        return float(np.average(energies, weights=np.exp(logs - logs.max())))

    def needs(self) -> tuple[bool, bool]:
        """Say whether the lower bound, and whether the upper one, is still too far out."""
        if not self.forward.total_stake:
            return True, False
        if self.has_missed:
            return False, False
        lower, upper, estimate = self.interval
        # After the pilot alone the interval is lopsided, and would bias the estimate.
        if upper - lower <= 2 * self._reach and len(self._energies) > 1:
            return False, False
        return not estimate - lower <= self._reach, not upper - estimate <= self._reach

    def to_arrays(self) -> Arrays:
        """Give what a checkpoint keeps."""
        batches = [np.zeros((2, 0)), *map(np.stack, self._energies)]
        return {
            **prefixed("forward", self.forward.to_arrays()),
            **prefixed("reverse", self.reverse.to_arrays()),
            "energies": np.concatenate(batches, axis=1),
            "batch_ends": np.cumsum([batch.shape[1] for batch in batches]),
            "may_restart": np.array(self._may_restart),
        }

    def restore(self, arrays: Arrays) -> None:
        """Go on from `to_arrays`."""
        self.forward.restore(unprefixed("forward", arrays))
        self.reverse.restore(unprefixed("reverse", arrays))
        batches = np.split(arrays["energies"], arrays["batch_ends"], axis=1)[1:-1]
        self._energies = [(logs, energies) for logs, energies in batches]
        self._may_restart = bool(arrays["may_restart"])

    def _restart_if_missed(self) -> None:
        """Discard the samples and start again, once, if the bounds have crossed.

        Crossed bounds mean that one is wrong. The guarantee already counts that run as a failure,
        so a retry costs nothing. A second crossing suggests a false assumption.
        """
        if self._may_restart and self.has_missed:
            self._may_restart = False
            self._start()

    def _start(self) -> None:
        self.forward, self.reverse = LowerBound(self._delta / 2), LowerBound(self._delta / 2)
        self._energies = []


@dataclasses.dataclass(eq=False)
class Target:
    """One beta. `starts` is None where nothing can draw from it, which leaves only a lower bound.

    The energy on its paths exceeds the model's by `offset`.
    """

    bounds: BidirectionalBounds
    starts: ReverseStarts | None
    offset: float
    assumes_mixing: bool
    unverified_kernel: str | None
    forward: PathLengthController = dataclasses.field(default_factory=PathLengthController)
    reverse: PathLengthController = dataclasses.field(default_factory=PathLengthController)

    @property
    def size(self) -> float:
        return abs(self.bounds.beta)


class BetaGroup:
    """The betas of one sign, which share forward paths, and the batches that can run for them."""

    def __init__(
        self,
        model: Model,
        factors: Factors,
        betas: list[float],
        request: Request,
        random: np.random.Generator,
    ) -> None:
        self._hard, budget, path_betas = None, request.budget, betas
        if factors.has_zeros:
            tempered = factors.tempered(betas[0])
            self._hard, path_betas = factor_graph(*free_part(tempered)), [1.0]
            factors = soften(tempered, request.epsilon / 20)
        reduced = reduce_model(None if self._hard else model, factors)
        # A chosen kernel may need the model as the user wrote it, unless that had to be softened.
        as_written = not is_default(request.kernel) and self._hard is None
        kernel = select_annealing_kernel(model if as_written else reduced.model, request.kernel)
        count = np.clip(_BATCH_VARIABLES // reduced.model.size, _FEWEST_PATHS, _MOST_PATHS)
        count *= 1 if on_cpu() else _ACCELERATOR_BATCHES
        count = max(1 << int(count).bit_length() - 1, kernel.chain_multiple)
        self._paths = paths = Paths(
            model if as_written else reduced.model, kernel, count, random, budget
        )
        convert = functools.partial(reduced.restated, model) if as_written else np.asarray
        coalescence = Coalescence.for_model(reduced.model, count, random, budget)
        heat_bath = paths
        if not coalescence and not is_default(request.kernel):
            heat_bath = Paths(
                reduced.model, select_annealing_kernel(reduced.model), count, random, budget
            )

        energies, constant = (
            (reduced.original, 0.0) if as_written else (reduced.energies, reduced.constant)
        )
        errors = kernel._annealing_rounding(paths.model)
        if not PackedGibbs.can_bound(reduced.model):  # Then a coarser kernel draws the starts.
            errors = errors._replace(draw=max(errors.draw, draw_error(reduced.model.max_states)))
        rounding = energies.magnitude * FLOAT32_ERROR
        rounding += energies.spread * (DRAW_RESPONSE * errors.draw + errors.log_weight)
        burn_in_delta = 0.0 if coalescence else BURN_IN_SHARE_OF_DELTA * request.delta

        def target(beta: float) -> Target:
            log_least_probability = reduced.energies_at(beta).log_least_probability
            certain = reduced.original.scaled(beta).certain_interval()
            if self._hard:
                certain = certain._replace(lower=-math.inf, estimate=math.nan)
            base, margin = factors.log_configurations + beta * constant, abs(beta) * rounding
            delta = request.delta - burn_in_delta
            bounds = BidirectionalBounds(beta, base, certain, margin, request.epsilon, delta)
            starts: ReverseStarts | None = None
            is_assumed = False
            if coalescence:
                starts = CoalescedStarts(coalescence, convert, beta, bounds.goal)
            else:
                mixing = dobrushin(factors, beta)
                if mixing is None and not self._hard and request.relaxation_bound is not None:
                    mixing = Mixing.from_norm(request.relaxation_bound, log_least_probability)
                    is_assumed = True
                starts = mixing and BurntInStarts(heat_bath, convert, mixing, beta, burn_in_delta)
            unverified = None if is_listed(kernel) else type(kernel).__name__
            offset = factors.constant if self._hard else constant
            return Target(bounds, starts, offset, is_assumed, unverified)

        self.by_beta = dict(zip(betas, map(target, path_betas), strict=True))
        self._targets = sorted(self.by_beta.values(), key=lambda each: each.size)
        self._sign, magnitude = np.sign(path_betas[0]), reduced.energies.magnitude
        freezing = 2 * (reduced.model.size / magnitude if magnitude else 1.0)
        self._length = ThermodynamicLength(freezing, self._targets[-1].size)
        self._longest, self._allowed_share = 0, 1.0

    def batches(self) -> list[Batch]:
        """Propose the batches that would help. A forward path serves every beta on its way."""
        needs = [(target, *target.bounds.needs()) for target in self._targets]
        low = [target for target, lower, _ in needs if lower]
        closable = [target for target in low if target.starts and target.starts.is_ready]
        batches = [self._forward_batch(each) for each in dict.fromkeys(low[-1:] + closable[-1:])]
        for target, _, upper in needs:
            if upper and target.starts and not self._is_too_cold(target):
                batches.append(self._reverse_batch(target, target.starts))
        return batches

    def time_if_resumed(self, budget: Budget) -> None:
        """Time a few sweeps, as the pilot does for a new call.

        With no pace to go by, the first batch could outlast the time limit of call after call.
        """
        is_affordable = 2 * PILOT_STEPS * self._paths.sweep_cost <= budget.affordable()
        if self._length.is_measured and budget.deadline.is_set and is_affordable and self.batches():
            self._paths.start()
            self._paths.anneal(np.zeros(PILOT_STEPS + 1))

    def run_forward(self, last: Target, steps: int, affordable_paths: float) -> None:
        """Anneal from beta = 0 to `last`, and add the weights to each target on the way."""
        paths, targets = self._paths, self._targets[: self._targets.index(last) + 1]
        schedule = self._length.schedule(np.array([target.size for target in targets]), steps)
        target_at = dict(zip(schedule.stops.tolist(), targets, strict=True))
        whole, logs = self._length.length(last.size), [np.zeros(paths.count)]
        paths.start()
        for first, end in itertools.pairwise(schedule.cuts):
            paths.anneal(self._sign * schedule.sizes[first : end + 1])
            logs.append(paths.log_weights())
            if target := target_at.get(end):
                share = self._length.length(target.size) / whole if whole else 1.0
                forecast = self._forecast(target, self._allowed_share)
                stake = forecast.stake(max(steps * share, 1), affordable_paths)
                energies = paths.energies(self._hard)
                target.bounds.add_forward(
                    np.where(energies < np.inf, logs[-1], -np.inf), energies, stake
                )
        self._length.learn(schedule, np.array(logs))
        self._longest = max(self._longest, steps)
        self._allowed_share = float(np.mean(energies < np.inf))

    def run_reverse(
        self, target: Target, starts: ReverseStarts, steps: int, affordable_paths: float
    ) -> None:
        """Anneal from draws at the target to beta = 0. A start that failed has the weight 0."""
        stake = self._forecast(target, starts.usable_share).stake(steps, affordable_paths)
        sizes = self._length.schedule(np.array([target.size]), steps).sizes
        usable = starts.start(self._paths)
        self._paths.anneal(self._sign * sizes[::-1])
        target.bounds.add_reverse(np.where(usable, self._paths.log_weights(), -np.inf), stake)

    def to_arrays(self) -> Arrays:
        """Give what a checkpoint keeps: the weights of all finished batches, and their tuning."""
        arrays = self._length.to_arrays()
        arrays |= {
            "longest": np.array(self._longest),
            "allowed_share": np.array(self._allowed_share),
        }
        for number, target in enumerate(self._targets):
            own = target.bounds.to_arrays() | (target.starts.to_arrays() if target.starts else {})
            own["path_lengths"] = np.stack([target.forward.to_array(), target.reverse.to_array()])
            arrays |= prefixed(str(number), own)
        return arrays

    def restore(self, arrays: Arrays) -> None:
        """Go on from `to_arrays`."""
        self._length.restore(arrays)
        self._longest, self._allowed_share = int(arrays["longest"]), float(arrays["allowed_share"])
        for number, target in enumerate(self._targets):
            own = unprefixed(str(number), arrays)
            target.bounds.restore(own)
            target.forward.restore(own["path_lengths"][0])
            target.reverse.restore(own["path_lengths"][1])
            if target.starts:
                target.starts.restore(own)

    def _forward_batch(self, target: Target) -> Batch:
        forecast, sweep_cost = self._forecast(target, self._allowed_share), self._paths.sweep_cost
        steps = target.forward.next_steps(forecast, self._longest)
        run, stops = functools.partial(self.run_forward, target), self._targets.index(target)
        cost = stops * sweep_cost, sweep_cost
        return Batch(target.forward, forecast, steps, *cost, run, target.forward.steps)

    def _reverse_batch(self, target: Target, starts: ReverseStarts) -> Batch:
        forecast, controller = self._forecast(target, starts.usable_share), target.reverse
        if isinstance(starts, CoalescedStarts) and not starts.is_ready:
            # Chains often meet long before its end, so a probe that is cut short is worth a try.
            def probe(sweeps: int, affordable_paths: float) -> None:
                starts.tune(sweeps)

            cost, fewest = (0, starts.sweep_cost), 2 * starts.failed_sweeps
            return Batch(controller, forecast, starts.sweeps, *cost, probe, fewest, is_probe=True)
        steps = controller.next_steps(forecast, self._longest)
        run, cost = (
            functools.partial(self.run_reverse, target, starts),
            (starts.cost, self._paths.sweep_cost),
        )
        return Batch(controller, forecast, steps, *cost, run, controller.steps)

    def _is_too_cold(self, target: Target) -> bool:
        starts = target.starts
        if not isinstance(starts, CoalescedStarts) or starts.is_ready:
            return False
        path_steps = self._forecast(target, 1.0).steps_wanted
        return starts.failed_sweeps >= max(_FEWEST_SWEEPS_TO_GIVE_UP, path_steps)

    def _forecast(self, target: Target, usable_share: float) -> VarianceForecast:
        length = self._length.length(target.size) if self._length.is_measured else None
        goal, confidence = target.bounds.goal, target.bounds.forward.confidence
        return VarianceForecast(length, goal, confidence, usable_share, self._paths.count)


def mini_bucket_ceiling(model: Model, beta: float, budget: Budget) -> float:
    """Bound log Z from above without sampling, if that is quick."""
    if budget.ended_by == "interrupt" or not is_quick(model):
        return math.inf
    found = None
    with budget.until_spent():
        found = affordable_mini_buckets(model, beta, budget.overtime)
    return math.inf if found is None else found.log_bound


def _known_answer(factors: Factors, beta: float) -> Answer | None:
    """Give Z where the tables alone decide it."""
    if not factors.has_zeros:
        energies = EnergyRange.of(factors, beta)
        return energies.flat_answer() if energies.is_flat else None
    tables = (block.log_tables.reshape(len(block.scopes), -1) for block in factors.blocks)
    if factors.constant == -np.inf or any(each.max(axis=1).min() == -np.inf for each in tables):
        return Answer.exact(-math.inf)
    return None


def _judge(
    target: Target, model: Model, beta: float, has_zeros: bool, request: Request
) -> tuple[Answer, list[str]]:
    """Give the status that a target's bounds earn, and say what would tighten them."""
    bounds, budget, remarks = target.bounds, request.budget, _assumptions(target, request)
    interval, is_assumed = bounds.interval, target.assumes_mixing or bool(target.unverified_kernel)
    beta_energy, was_stopped = bounds.beta * (bounds.mean_energy - target.offset), budget.ended_by
    answer = Answer.judged(interval, request.epsilon, "conditional" if is_assumed else "certified")
    if answer.status != "bounded":
        return answer._replace(beta_energy=beta_energy), remarks
    # A bounded interval promises to hold with nothing assumed.
    if is_assumed:
        interval = interval._replace(upper=bounds.certain.upper)
    if target.unverified_kernel:
        interval = interval._replace(lower=bounds.certain.lower)
    answer, source = answer._replace(lower=interval.lower, upper=interval.upper), "the tables alone"
    if (is_assumed or bounds.reverse.log_bound == -math.inf) and not bounds.has_missed:
        upper = mini_bucket_ceiling(model, beta, budget)
        if upper == -math.inf:
            return Answer.exact(upper), [nothing_allowed(model)]
        if upper < answer.upper:
            certain = bounds.certain._replace(upper=upper, lower=min(bounds.certain.lower, upper))
            proven = interval._replace(upper=math.inf).within(certain)
            answer, source = Answer.judged(proven, request.epsilon), "weighted mini-buckets"
    answer = answer._replace(beta_energy=beta_energy)
    if answer.status != "bounded":
        return answer, []
    remarks += _obstacles(target, source, has_zeros)
    if was_stopped and any(bounds.needs()):
        remarks.append(remedy_for_stop(budget))
    if bounds.interval.lower == -math.inf and bounds.forward.total_stake:
        remarks.append("no allowed configuration was found, so the evidence may be impossible")
    return answer, remarks


def _assumptions(target: Target, request: Request) -> list[str]:
    if target.bounds.has_missed:
        return []
    (lower, upper, _), remarks = target.bounds.interval, []
    if target.unverified_kernel:
        remarks.append(
            f"log Z is in [{lower:.6f}, {upper:.6f}] if kernel {target.unverified_kernel} leaves "
            "the distribution invariant, which was not checked"
        )
    if target.assumes_mixing:
        remarks.append(
            f"log Z is at most {upper:.6f} if the relaxation bound "
            f"{request.relaxation_bound:g} holds, which was not checked"
        )
    return remarks


def _obstacles(target: Target, source: str, has_zeros: bool) -> list[str]:
    """Say what keeps the interval wide, besides the budget. `source` gave the upper bound."""
    bounds, starts, remarks = target.bounds, target.starts, []
    if bounds.has_missed:
        remedy = "check relaxation_bound" if target.assumes_mixing else "run again with a new key"
        remedy = f"check {target.unverified_kernel}" if target.unverified_kernel else remedy
        remarks.append(
            "the interval comes from the tables alone, since the sampled bounds crossed twice, "
            f"which should be very rare; {remedy}"
        )
    elif starts is None:
        remedy = TRY_EXACT if has_zeros else f"{TRY_EXACT}, lower beta, or give relaxation_bound"
        remarks.append(
            f"the upper bound comes from {source}, since outside Dobrushin's condition "
            f"nothing proves that chains reach this distribution; {remedy}"
        )
    elif isinstance(starts, CoalescedStarts) and not starts.is_ready and starts.failed_sweeps:
        remarks.append(
            f"the upper bound comes from {source}, since the bounding chains had not met "
            f"after {starts.failed_sweeps} sweeps; the model may be too cold, so lower beta, or "
            + TRY_EXACT
        )
    if bounds.is_limited_by_rounding:
        remarks.append(
            f"float32 rounding alone could move log Z by {bounds.margin:.2g}; raise epsilon"
        )
    return remarks
