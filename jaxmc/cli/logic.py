"""Markov logic from the words of a command line."""

import re
import sys
from pathlib import Path
from typing import Any

from jaxmc.formats import load
from jaxmc.models import Model

_ASSIGNMENT = re.compile(r"(.*)=\s*(\w+)\s*")


def load_network(
    path: str, evidence: list[str], closed_world: str | None, split_weights: bool
) -> Model:
    closed = [name.strip() for name in (closed_world or "").split(",") if name.strip()]
    facts = [_evidence_item(item) for item in evidence]
    model: Any = load(path, evidence=facts, closed_world=closed, split_weights=split_weights)
    grounding = model.structure
    left_open = [
        predicate.name
        for predicate, rows in zip(grounding.vocabulary.predicates, grounding.facts, strict=True)
        if len(rows.array) and predicate.name not in grounding.closed_world
    ]
    if left_open and closed_world is None:
        print(
            f"note: atoms of {', '.join(left_open)} that the evidence omits are unknown; to make "
            "them false, as Alchemy does, use --closed-world",
            file=sys.stderr,
        )
    return model


def _evidence_item(item: str) -> Any:
    """ATOM=true becomes a mapping. Files and lines such as !Smokes(Bob) stay as they are."""
    assignment = None if Path(item).is_file() else _ASSIGNMENT.fullmatch(item)
    return {assignment[1]: assignment[2]} if assignment else item
