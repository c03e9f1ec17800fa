"""What every method of `log_partition` is given, and what it gives back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxmc.kernels.random_bits import seed_of
from jaxmc.partition.answer import Answer
from jaxmc.partition.budget import Budget

TRY_EXACT = "use method 'exact' if the model is narrow enough"


class Request(NamedTuple):
    epsilon: float
    delta: float
    relaxation_bound: float | None
    block_length: int | None
    budget: Budget


class Findings(NamedTuple):
    """An answer for each beta, and notes for people."""

    answers: list[Answer]
    notes: list[str]

    @classmethod
    def of(cls, answers: list[Answer], remarks: dict[float, list[str]]) -> "Findings":
        """Betas that share a remark share a note."""
        betas_with: dict[str, list[str]] = {}
        for beta, each in remarks.items():
            for remark in each:
                betas_with.setdefault(remark, []).append(f"{beta:g}")
        if len(answers) == 1:
            return cls(answers, list(betas_with))
        return cls(answers, [f"at beta {', '.join(at)}: {note}" for note, at in betas_with.items()])


def host_random(key: Array) -> np.random.Generator:
    """The source of a method's seeds, and of what it draws on the host."""
    return np.random.default_rng(np.asarray(seed_of(key)))


def fresh_seed(random: np.random.Generator) -> np.ndarray:
    return random.integers(2**32, size=2, dtype=np.uint32)
