"""Write a Bayesian network as BIF, with a label on every row."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from jaxmc.models import BayesianNetwork

_NEEDS_QUOTES = re.compile(r"[\s{}()\[\];,|#]|//|/\*")


def bif_text(network: BayesianNetwork) -> Iterator[str]:
    network.check_tables()
    states = {name: list(map(_spelt, network.states(name))) for name in network.variables}
    yield "network unknown {\n}\n"
    for name, own in states.items():
        kind = f"type discrete [ {len(own)} ] {{ {', '.join(own)} }};"
        yield f"variable {_spelt(name)} {{\n  {kind}\n}}\n"
    for name, own in states.items():
        parents = network.parents(name)
        given = f" | {', '.join(map(_spelt, parents))}" if parents else ""
        yield f"probability ( {_spelt(name)}{given} ) {{\n"
        rows = np.reshape(network.table(name), (-1, len(own)))
        combinations = itertools.product(*(states[parent] for parent in parents))
        for labels, row in zip(combinations, rows, strict=True):
            start = f"({', '.join(labels)})" if parents else "table"
            # One digit short of float64, so that exp(log(0.1)) is written as 0.1 again.
            yield f"  {start} {', '.join(f'{entry:.15g}' for entry in row.tolist())};\n"
        yield "}\n"


def _spelt(name: str) -> str:
    if '"' in name or "\ufffd" in name:
        raise ValueError(f"BIF cannot spell the name {name!r}: rename it, or save a .uai file")
    return f'"{name}"' if _NEEDS_QUOTES.search(name) else name
