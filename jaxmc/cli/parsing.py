"""From the words of a command line to models and betas."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.cli.logic import load_network
from jaxmc.formats import load, read_evidence
from jaxmc.models import Model, ising, potts

_LATTICE = re.compile(r"(ising|potts):(.*)", re.IGNORECASE)
_ASSIGNMENT = re.compile(r"\s*([0-9]{1,18}(?:,[0-9]{1,18})*)\s*=\s*([+-]?[0-9]{1,18})\s*")
_VARIABLE = re.compile(r'(?:[^,()"]|\((?:[^()"]|"[^"]*")*\))+')
_INDICES = re.compile(r"\(?(-?[0-9]{1,18}(?:\s*,\s*-?[0-9]{1,18})*)\)?")
_MOST_BETAS = 100_000


def parse_model(
    text: str,
    coupling: float | None,
    field: float | None,
    states: int | None,
    is_open: bool,
    evidence: list[str] | None,
    closed_world: str | None,
    split_weights: bool,
) -> Model:
    options = given(coupling=coupling, field=field, states=states, open=is_open or None)
    lattice = _LATTICE.fullmatch(text)
    is_logic = not lattice and Path(text).suffix.lower() == ".mln"
    if (closed_world is not None or split_weights) and not is_logic:
        raise ValueError(f"--closed-world and --split-weights apply to .mln files, not to {text}")
    if lattice:
        model = _lattice_model(lattice[1].lower(), lattice[2], options)
    elif ":" in text and not Path(text).suffix:
        raise ValueError(f"MODEL must be a file, ising:SIDES or potts:SIDES; got {text!r}")
    elif options:
        raise ValueError(f"--{next(iter(options))} applies to lattices, not to the file {text}")
    elif is_logic:
        return load_network(text, evidence or [], closed_world, split_weights)
    else:
        model = load(text)
    return model.with_evidence(_parse_evidence(evidence or [], model))


def parse_betas(text: str) -> float | np.ndarray:
    """One number, or a vector from a list or a range."""
    try:
        if ":" not in text:
            listed = [float(word) for word in text.split(",")]
            return listed[0] if len(listed) == 1 else np.array(listed)
        start, stop, count = text.split(":")
        if 1 <= int(count) <= _MOST_BETAS and math.isfinite(float(stop) - float(start)):
            # Rounding turns 0.30000000000000004 back into the 0.3 that was meant.
            steps = np.linspace(float(start), float(stop), int(count))
            return np.array([float(f"{step:.15g}") for step in steps])
    except ValueError:
        pass
    raise ValueError(
        "--beta must be a number, a list such as 0.2,0.3, or START:STOP:COUNT with COUNT from 1 "
        f"to {_MOST_BETAS}; got {text!r}"
    )


def parse_variables(text: str) -> list[Any]:
    """Indices, sites such as (2,5), and names, split at the commas outside parentheses."""
    words = _VARIABLE.findall(text)
    if not words or ",".join(words) != text:
        raise ValueError(
            f"variables must be listed as in 3,4 or (0,1),(2,5) or Smokes(A),Cancer; got {text!r}"
        )
    return [_variable(word.strip()) for word in words]


def given(**options: Any) -> dict[str, Any]:
    """The options that were set, so that the library's own defaults fill the rest."""
    return {name: value for name, value in options.items() if value is not None}


def _variable(word: str) -> Any:
    indices = _INDICES.fullmatch(word)
    if not indices:
        return word
    site = tuple(map(int, indices[1].split(",")))
    return site if len(site) > 1 else site[0]


def _lattice_model(kind: str, sides: str, options: dict[str, Any]) -> Model:
    if not re.fullmatch(r"[0-9]{1,18}(x[0-9]{1,18})*", sides, re.IGNORECASE):
        raise ValueError(f"MODEL must give sides as in {kind}:64x64, got {kind}:{sides}")
    if kind == "ising" and "states" in options:
        raise ValueError("--states applies to Potts lattices; an Ising spin has two")
    shape = [int(side) for side in sides.lower().split("x")]
    periodic = not options.pop("open", False)
    return (ising if kind == "ising" else potts)(shape, periodic=periodic, **options)


def _parse_evidence(items: list[str], model: Model) -> dict[int, int]:
    merged: dict[int, int] = {}
    for item in items:
        for variable, value in _evidence_item(item, model).items():
            if merged.setdefault(variable, value) != value:
                raise ValueError(
                    f"--evidence gives variable {variable} both {merged[variable]} and {value}"
                )
    return merged


def _evidence_item(item: str, model: Model) -> dict[int, int]:
    if "=" not in item or Path(item).exists():
        return dict(read_evidence(item, model))
    assignment = _ASSIGNMENT.fullmatch(item)
    if not assignment:
        raise ValueError(
            f"--evidence must be a file, INDEX=STATE or ROW,COLUMN=STATE; got {item!r}"
        )
    site, value = tuple(map(int, assignment[1].split(","))), int(assignment[2])
    observed = model.with_evidence({site if len(site) > 1 else site[0]: value}).observed
    return {int(observed[0]): value}
