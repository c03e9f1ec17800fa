"""What every method of `log_partition` is given, and what it gives back."""

from typing import NamedTuple

import numpy as np

from jaxmc.models import Model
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


def nothing_allowed(model: Model) -> str:
    cause = "" if model.evidence is None else "the evidence is impossible: "
    return f"{cause}no configuration is allowed, so Z is 0"


def fresh_seed(random: np.random.Generator) -> np.ndarray:
    return random.integers(2**32, size=2, dtype=np.uint32)
