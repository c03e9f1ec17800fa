"""Choose a format by the file's extension."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxmc.formats.bif import bif_text, read_bif
from jaxmc.formats.evid import read_evidence, write_with_evidence
from jaxmc.formats.mln import LogicEvidence, read_mln, write_mln
from jaxmc.formats.text import PathLike, checked_path
from jaxmc.formats.uai_reader import read_uai
from jaxmc.formats.uai_writer import uai_text
from jaxmc.models import BayesianNetwork, MarkovLogic, Model
from jaxmc.models.base import check_model
from jaxmc.models.evidence import EvidenceLike
from jaxmc.support.errors import FormatError
from jaxmc.support.pytree import is_traced

_SUFFIXES = (".uai", ".bif", ".mln")


def load(
    path: PathLike,
    *,
    evidence: LogicEvidence | EvidenceLike = None,
    closed_world: Iterable[str] = (),
    split_weights: bool = False,
) -> Model:
    """Read a model.

    Args:
        path: a `.uai` file, of type MARKOV or BAYES, whose tables are never renormalised; a `.bif`
            file of a Bayesian network; or a `.mln` file of Markov logic.
        evidence: for UAI and BIF, the path of an `.evid` file, or anything that the model's
            `with_evidence` takes, such as `{"HR": "HIGH"}`; for UAI, a mapping may spell its
            numbers as strings. For Markov logic, anything that `markov_logic` takes. A file beside
            the model is not read unasked.
        closed_world: as in `markov_logic`.
        split_weights: as in `markov_logic`.

    Raises:
        FormatError: if a file is malformed, naming the line and what was expected.
    """
    path = checked_path("path", path)
    if (suffix := _suffix(path)) == ".mln":
        return read_mln(path, evidence, closed_world, split_weights)
    if closed_world or split_weights:
        raise ValueError(f"closed_world and split_weights apply only to .mln files, got {path}")
    model = read_bif(path) if suffix == ".bif" else read_uai(path)
    if isinstance(evidence, str | os.PathLike):
        return model.with_evidence(read_evidence(evidence, model))
    if suffix == ".uai" and isinstance(evidence, Mapping):
        return model.with_evidence(_with_numbers(evidence))
    return model.with_evidence(evidence)  # type: ignore[arg-type]


def save(model: Model, path: PathLike) -> None:
    """Write any model as a `.uai` file, and its evidence, if any, to that path plus `.evid`.

    Variables are numbered in row-major order and hold states, so a spin of -1 becomes 0. The
    entries are exp(-E) factor by factor. One beyond float64's range gets the exponent it needs,
    which `load` reads but other programs may take for 0 or infinity.

    A Bayesian network is written as type BAYES, or with its names to a `.bif` file.
    Markov logic can also go to a `.mln` file, with any evidence at that path plus `.db`.
    """
    # A .mln file can hold formulas that have no weight yet.
    if is_traced(model if isinstance(model, MarkovLogic) else check_model(model)):
        raise TypeError("model must have concrete parameters to be saved: save it outside jit/vmap")
    path = checked_path("path", path)
    if (suffix := _suffix(path)) == ".mln":
        write_mln(model, path)
    elif suffix == ".uai":
        write_with_evidence(model, path, uai_text(check_model(model)))
    elif isinstance(model, BayesianNetwork):
        write_with_evidence(model, path, bif_text(model))
    else:
        kind = type(check_model(model)).__name__
        raise TypeError(f"model must be a Bayesian network to go to a .bif file, got {kind}")


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in _SUFFIXES:
        known = ", ".join(_SUFFIXES)
        raise FormatError(f"{path}: expected a model file whose name ends in {known}")
    return path.suffix.lower()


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
