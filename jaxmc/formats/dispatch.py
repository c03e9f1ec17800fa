"""Choose a format by the file's extension."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxmc.formats.evid import read_evidence
from jaxmc.formats.mln import LogicEvidence, read_mln, write_mln
from jaxmc.formats.text import PathLike, checked_path
from jaxmc.formats.uai_reader import read_uai
from jaxmc.formats.uai_writer import write_uai
from jaxmc.models import Model
from jaxmc.models.base import check_model
from jaxmc.models.evidence import EvidenceLike
from jaxmc.support.errors import FormatError
from jaxmc.support.pytree import is_traced


def load(
    path: PathLike,
    *,
    evidence: LogicEvidence | EvidenceLike = None,
    closed_world: Iterable[str] = (),
    split_weights: bool = False,
) -> Model:
    """Read a model.

    Args:
        path: a `.uai` file, of type MARKOV or BAYES, whose tables are never renormalised; or a
            `.mln` file of Markov logic.
        evidence: for UAI, the path of an `.evid` file, or anything that `Model.with_evidence`
            takes; a mapping may spell its numbers as strings. For Markov logic, anything that
            `markov_logic` takes. A file beside the model is not read unasked.
        closed_world: as in `markov_logic`.
        split_weights: as in `markov_logic`.

    Raises:
        FormatError: if a file is malformed, naming the line and what was expected.
    """
    path = checked_path("path", path)
    if _suffix(path, ".uai", ".mln") == ".mln":
        return read_mln(path, evidence, closed_world, split_weights)
    if closed_world or split_weights:
        raise ValueError(f"closed_world and split_weights apply only to .mln files, got {path}")
    return _load_uai(path, evidence)


def save(model: Model, path: PathLike) -> None:
    """Write any model as a `.uai` file, and its evidence, if any, to that path plus `.evid`.

    Variables are numbered in row-major order and hold states, so a spin of -1 becomes 0. The
    entries are exp(-E) factor by factor. One beyond float64's range gets the exponent it needs,
    which `load` reads but other programs may take for 0 or infinity.

    Markov logic can also go to a `.mln` file, with any evidence at that path plus `.db`.
    """
    if is_traced(model):
        raise TypeError("model must have concrete parameters to be saved: save it outside jit/vmap")
    path = checked_path("path", path)
    if _suffix(path, ".uai", ".mln") == ".mln":
        write_mln(model, path)
    else:
        write_uai(check_model(model), path)


def _suffix(path: Path, *known: str) -> str:
    if path.suffix.lower() not in known:
        raise FormatError(f"{path}: expected a model file whose name ends in {', '.join(known)}")
    return path.suffix.lower()


def _load_uai(path: Path, evidence: Any) -> Model:
    model = read_uai(path)
    if isinstance(evidence, str | os.PathLike):
        evidence = read_evidence(evidence, model)
    elif isinstance(evidence, Mapping):
        evidence = _with_numbers(evidence)
    return model.with_evidence(evidence)


def _with_numbers(evidence: Mapping[Any, Any]) -> dict[Any, Any]:
    parsed: dict[Any, Any] = {}
    for name, state in evidence.items():
        variable = _number("variable", name)
        if variable in parsed:
            raise ValueError(f"evidence must name each variable once, got {variable} twice")
        parsed[variable] = _number("state", state)
    return parsed


def _number(role: str, given: Any) -> Any:
    if not isinstance(given, str):
        return given
    if not re.fullmatch(r"[0-9]{1,18}", given.strip()):
        raise ValueError(
            f"evidence must give each {role} of a UAI model as an index from 0, got {given!r}"
        )
    return int(given)
