"""What every method of `log_partition` is given, and what it gives back."""

from typing import NamedTuple

from jaxmc.partition.budget import Budget
from jaxmc.partition.result import Answer


class Request(NamedTuple):
    epsilon: float
    delta: float
    relaxation_bound: float | None
    budget: Budget


class Findings(NamedTuple):
    """An answer for each beta, and notes for people."""

    answers: list[Answer]
    notes: list[str]
