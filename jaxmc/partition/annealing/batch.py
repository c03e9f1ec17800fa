"""A piece of work that the scheduler may choose, and may cut short."""

from collections.abc import Callable
from typing import NamedTuple

from jaxmc.partition.annealing.effort import Effort, Outlook
from jaxmc.partition.annealing.starts import CoalescedStarts


class Batch(NamedTuple):
    """Work that could run next. It costs `fixed_cost` plus `step_cost` for each step of a path.

    A probe's steps are sweeps of the bounding chains, and it gives no weights.
    """

    effort: Effort
    outlook: Outlook
    steps: int
    fixed_cost: int
    step_cost: int
    run: Callable[[int, float], None]
    fewest_steps: int
    is_probe: bool = False

    def cost(self, steps: int) -> int:
        return self.fixed_cost + steps * self.step_cost


def probe_batch(effort: Effort, outlook: Outlook, starts: CoalescedStarts) -> Batch:
    """Chains often meet long before its end, so a probe that is cut short is still worth a try."""

    def run(sweeps: int, affordable_paths: float) -> None:
        starts.tune(sweeps)

    fewest = 2 * starts.failed_sweeps
    return Batch(effort, outlook, starts.sweeps, 0, starts.sweep_cost, run, fewest, is_probe=True)
