"""The models and counts of Haddadan, Zhuang, Cousins and Upfal's experiments."""

from typing import NamedTuple

import numpy as np

import jaxmc

DELTA = 0.25
AUTHORS_EPSILON = 0.01


class Subject(NamedTuple):
    """`authors_steps` are single-site steps at `AUTHORS_EPSILON`, from their stored results."""

    name: str
    model: jaxmc.Model
    beta: float
    authors_steps: dict[str, float]


def ising_subjects() -> list[Subject]:
    """Their Ising energy counts agreeing neighbours, so it is the two-state Potts model's."""

    def grid(side: int, beta: float, **steps: float) -> Subject:
        model = jaxmc.potts((side, side), states=2, periodic=False)
        return Subject(f"{side}x{side} Ising", model, beta, steps)

    return [
        grid(2, 0.05, kolmogorov=2.8e8, parallel=1.3e6, super=7.8e5),
        grid(3, 0.01, kolmogorov=1.1e9, parallel=3.1e6, super=1.8e6),
        grid(4, 0.02, kolmogorov=5.7e9, parallel=4.5e7, super=3.1e7),
        grid(6, 0.002, kolmogorov=1.1e10, parallel=3.7e7, super=2.8e7),
    ]


def voting_subject() -> Subject:
    model = jaxmc.voting(0.9, [0.2, 0.5, 0.1], [-0.8, -0.2, -0.9])
    return Subject("Voting", model, 0.1, {"kolmogorov": 2.2e8, "parallel": 1.6e6, "super": 1.3e6})


def random_voting_subjects(count: int) -> list[Subject]:
    """Five voters a side, with weights in [-1, 1] and a beta inside Dobrushin's condition."""
    random, subjects = np.random.default_rng(0), []
    for index in range(count):
        model = jaxmc.voting(random.uniform(-1, 1), *random.uniform(-1, 1, size=(2, 5)))
        subjects.append(Subject(f"Random voting {index}", model, random.uniform(0.05, 0.2), {}))
    return subjects
