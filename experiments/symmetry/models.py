"""The paper's models."""

import numpy as np

import jaxmc

SMOKERS = """
Smokes(person)
Cancer(person)
Friends(person, person)
1.4 !Smokes(x)
2.3 !Cancer(x)
4.6 !Friends(x, y)
1.5 Smokes(x) => Cancer(x)
1.1 Friends(x, y) ^ Smokes(x) => Smokes(y)
"""
TRANSITIVITY = "1.0 Friends(x, y) ^ Friends(y, z) => Friends(x, z)\n"
ASTHMA = """
Asthma(person)
Smokes(person)
Cancer(person)
Friends(person, person)
Asthma(x) => !Smokes(x).
Asthma(x) ^ Friends(x, y) => !Smokes(y).
Smokes(x) => Cancer(x).
"""


def smokers(people: int, transitive: bool = False, evidence: bool = False) -> jaxmc.Model:
    return _ground(SMOKERS + TRANSITIVITY * transitive, people, evidence)


def asthma(people: int, evidence: bool = False) -> jaxmc.Model:
    return _ground(ASTHMA, people, evidence)


def hard_grid(side: int) -> jaxmc.Model:
    """Neighbours must differ, which leaves the two checkerboards."""
    edges = jaxmc.ising((side, side), periodic=False).structure.edge_list()
    return jaxmc.factor_graph([2] * side**2, [(edges, np.where(np.eye(2), -np.inf, 0))])


def soft_grid(side: int, field: float = 0.0) -> jaxmc.Model:
    """Neighbours that differ gain a factor of exp(0.2)."""
    return jaxmc.ising((side, side), coupling=-0.1, field=field, periodic=False)


def _ground(text: str, people: int, evidence: bool) -> jaxmc.Model:
    facts = _tenth_observed(people) if evidence else None
    return jaxmc.markov_logic(f"person = {{1, ..., {people}}}\n{text}", evidence=facts)


def _tenth_observed(people: int) -> dict[str, bool]:
    """For a tenth of the people: whether they smoke, and ten of their friends."""
    rng, facts = np.random.default_rng(0), {}
    for person in 1 + rng.choice(people, people // 10, replace=False):
        facts[f"Smokes({person})"] = bool(rng.integers(2))
        for friend in 1 + rng.choice(people, 10, replace=False):
            facts[f"Friends({person},{friend})"] = True
    return facts
