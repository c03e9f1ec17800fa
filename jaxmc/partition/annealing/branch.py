"""The betas of one sign, which share forward paths, and the batches that can run for them."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.kernels.paths import Path
from jaxmc.models import Model
from jaxmc.partition.annealing.batch import Batch, probe_batch
from jaxmc.partition.annealing.effort import Effort, Outlook
from jaxmc.partition.annealing.enclosure import Enclosure
from jaxmc.partition.annealing.profile import Profile
from jaxmc.partition.annealing.starts import CoalescedStarts, Starts, uniform_start
from jaxmc.partition.walker import Walker

_FEWEST_SWEEPS_TO_GIVE_UP = 2**14


@dataclasses.dataclass(eq=False)
class Target:
    """`starts` is None where nothing can draw from the target, which leaves only a lower bound."""

    enclosure: Enclosure
    starts: Starts | None
    forward: Effort = dataclasses.field(default_factory=Effort)
    reverse: Effort = dataclasses.field(default_factory=Effort)


class Branch:
    """`hard` is the model with its zeros, if the paths run on a softened one."""

    def __init__(
        self, paths: Walker, targets: list[Target], heat: float, hard: Model | None
    ) -> None:
        self._targets = sorted(targets, key=_size)
        self._paths, self._hard = paths, jax.device_put(hard)
        self._sign = np.sign(targets[0].enclosure.beta)
        self._profile = Profile(heat, _size(self._targets[-1]))
        self._longest, self._allowed_share = 0, 1.0

    def batches(self) -> list[Batch]:
        """What would help. A forward path serves every beta on its way, so few are proposed."""
        needs = [(target, *target.enclosure.needs()) for target in self._targets]
        low = [target for target, lower, _ in needs if lower]
        closable = [target for target in low if target.starts and target.starts.is_ready]
        batches = [
            self._forward_batch(target) for target in dict.fromkeys(low[-1:] + closable[-1:])
        ]
        for target, _, upper in needs:
            if upper and target.starts and not self._is_too_cold(target):
                batches.append(self._reverse_batch(target, target.starts))
        return batches

    def _is_too_cold(self, target: Target) -> bool:
        starts = target.starts
        if not isinstance(starts, CoalescedStarts) or starts.is_ready:
            return False
        path_steps = self._outlook(target, 1.0).steps_wanted
        return starts.failed_sweeps >= max(_FEWEST_SWEEPS_TO_GIVE_UP, path_steps)

    def _outlook(self, target: Target, usable_share: float) -> Outlook:
        enclosure, profile = target.enclosure, self._profile
        length = profile.length(_size(target)) if profile.is_measured else None
        confidence = enclosure.forward.confidence
        return Outlook(length, enclosure.goal, confidence, usable_share, self._paths.chains)

    def _forward_batch(self, target: Target) -> Batch:
        outlook = self._outlook(target, self._allowed_share)
        steps = target.forward.next_steps(outlook, self._longest)
        run = functools.partial(self._run_forward, target)
        stops = self._targets.index(target) * self._paths.sweep_cost
        cost = stops, self._paths.sweep_cost
        return Batch(target.forward, outlook, steps, *cost, run, target.forward.steps)

    def _reverse_batch(self, target: Target, starts: Starts) -> Batch:
        outlook = self._outlook(target, starts.usable_share)
        if isinstance(starts, CoalescedStarts) and not starts.is_ready:
            return probe_batch(target.reverse, outlook, starts)
        steps = target.reverse.next_steps(outlook, self._longest)
        run = functools.partial(self._run_reverse, target, starts)
        cost = starts.cost, self._paths.sweep_cost
        return Batch(target.reverse, outlook, steps, *cost, run, target.reverse.steps)

    def _run_forward(self, last: Target, steps: int, affordable_paths: float) -> None:
        targets = self._targets[: self._targets.index(last) + 1]
        schedule = self._profile.schedule(np.array([_size(target) for target in targets]), steps)
        stop_of = dict(zip(schedule.stops.tolist(), targets, strict=True))
        whole = self._profile.length(_size(last))
        parts, logs = self._paths.begin(uniform_start), [np.zeros(self._paths.chains)]
        for first, end in zip(schedule.cuts[:-1], schedule.cuts[1:], strict=True):
            parts = self._paths.walk(parts, self._sign * schedule.sizes[first : end + 1])
            logs.append(self._paths.log_weights(parts))
            if target := stop_of.get(end):
                share = self._profile.length(_size(target)) / whole if whole else 1.0
                outlook = self._outlook(target, self._allowed_share)
                stake = outlook.stake(max(steps * share, 1), affordable_paths)
                energies = self._paths.read(parts, _energies, self._hard).astype(float)
                allowed = np.where(energies < np.inf, logs[-1], -np.inf)
                target.enclosure.add_forward(allowed, energies, stake)
        self._profile.learn(schedule, np.array(logs))
        self._longest = max(self._longest, steps)
        self._allowed_share = float(np.mean(energies < np.inf))

    def _run_reverse(
        self, target: Target, starts: Starts, steps: int, affordable_paths: float
    ) -> None:
        stake = self._outlook(target, starts.usable_share).stake(steps, affordable_paths)
        sizes = self._profile.schedule(np.array([_size(target)]), steps).sizes
        parts, usable = starts.draw(self._paths)
        logs = self._paths.log_weights(self._paths.walk(parts, self._sign * sizes[::-1]))
        target.enclosure.add_reverse(np.where(usable, logs, -np.inf), stake)


def _size(target: Target) -> float:
    return abs(target.enclosure.beta)


def _energies(path: Path, state: Any, hard: Model | None) -> Array:
    spins = path.kernel.decode(path.model, state)
    if hard is not None:
        return hard.energy(path.model.states_of(spins))
    parameters = path.kernel.prepare(path.model, jnp.zeros(len(spins)))
    return path.kernel.measure(path.model, parameters, state)[0]
