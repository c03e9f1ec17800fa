"""Method "exact"."""

import numpy as np
from jaxtyping import Array

from jaxmc.exact import eliminate
from jaxmc.models import Model
from jaxmc.partition.answer import Answer
from jaxmc.partition.request import Findings, Request, nothing_allowed

_RELATIVE_STEP = 1e-5


def by_elimination(key: Array, model: Model, betas: np.ndarray, request: Request) -> Findings:
    answers = [Answer.exact(_log_z(model, beta)) for beta in betas]
    impossible = answers[0].log_z == -np.inf
    return Findings(answers, [nothing_allowed(model)] if impossible else [])


def beta_energy(model: Model, betas: np.ndarray) -> np.ndarray:
    """The mean of beta E, by a central difference of log Z."""
    hotter, colder = (betas * (1 + step) for step in (-_RELATIVE_STEP, _RELATIVE_STEP))
    drops = [
        _log_z(model, hot) - _log_z(model, cold) for hot, cold in zip(hotter, colder, strict=True)
    ]
    return np.array(drops) / (2 * _RELATIVE_STEP)


def _log_z(model: Model, beta: float) -> float:
    return float(eliminate(model, beta, marginals=False).log_z)
