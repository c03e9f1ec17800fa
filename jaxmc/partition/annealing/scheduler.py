"""Share a budget among the batches that would tighten some interval."""

import math
from collections.abc import Callable

from jaxmc.partition.annealing.batch import Batch
from jaxmc.partition.annealing.branch import Branch
from jaxmc.partition.budget import Budget


def run_batches(branches: list[Branch], budget: Budget, standing: Callable[[], str]) -> None:
    """Until nothing would help. Whatever has cost least goes next, so a hard beta starves none."""
    while batches := [batch for branch in branches for batch in branch.batches()]:
        left = budget.affordable()
        fair_share = left / len(batches)
        planned = [(batch, _steps_within(batch, fair_share)) for batch in batches]
        planned = [(batch, steps) for batch, steps in planned if batch.cost(steps) <= left]
        if not planned:
            budget.give_up()
            return
        batch, steps = min(planned, key=lambda plan: plan[0].effort.spent + plan[0].cost(plan[1]))
        before = budget.spent
        batch.run(steps, _paths_within(batch, steps, fair_share))
        batch.effort.spent += budget.spent - before
        if not batch.is_probe:
            batch.effort.record(batch.outlook, steps)
        budget.report(standing())


def _paths_within(batch: Batch, steps: int, updates: float) -> float:
    """No limit if the whole job can be paid for, so that the clock does not sway the answer."""
    outlook = batch.outlook
    wanted = outlook.steps_wanted
    if outlook.paths_needed(wanted) * batch.cost(wanted) <= outlook.paths * updates:
        return math.inf
    return outlook.paths * updates / batch.cost(steps)


def _steps_within(batch: Batch, updates: float) -> int:
    """Cut paths down to what can be paid for, but not to less than has already been tried."""
    if batch.cost(batch.steps) <= updates:
        return batch.steps
    fitting = int((updates - batch.fixed_cost) // batch.step_cost)
    return min(batch.steps, max(fitting, batch.fewest_steps, 1))
