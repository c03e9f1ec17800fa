import numpy as np

from jaxmc.models import bayesian_network

TABLES = {
    "Grass": [[[1.0, 0.0], [0.4, 0.6], [0.1, 0.9]], [[0.2, 0.8], [0.15, 0.85], [0.0, 1.0]]],
    "Cloudy": [0.6, 0.4],
    "Rain": [[0.2, 0.3, 0.5], [0.9, 0.1, 0.0]],
    "Hose": [[0.9, 0.1], [0.5, 0.5]],
}
PARENTS = {"Grass": ["Hose", "Rain"], "Rain": ["Cloudy"], "Hose": "Cloudy"}
STATES = {
    "Grass": ["dry", "wet"],
    "Cloudy": ["TRUE", "FALSE"],
    "Rain": ["0", "<5", ">=5"],
    "Hose": ["1", "0"],
}
# The axes are Grass, Cloudy, Rain and Hose.
JOINT = np.einsum("hrg,c,cr,ch->gcrh", *TABLES.values())


def lawn(evidence=None, **tables):
    return bayesian_network(TABLES | tables, PARENTS, states=STATES, evidence=evidence)


def chain(length, evidence=None):
    names = [f"X{number}" for number in range(length)]
    tables = dict.fromkeys(names, ((0.9, 0.1), (0.2, 0.8))) | {"X0": [0.5, 0.5]}
    return bayesian_network(tables, dict(zip(names[1:], names, strict=False)), evidence=evidence)
