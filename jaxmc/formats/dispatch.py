"""Choose a format by the file's extension."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxmc.formats.evid import read_evidence
from jaxmc.formats.text import PathLike, checked_path
from jaxmc.formats.uai_reader import read_uai
from jaxmc.formats.uai_writer import write_uai
from jaxmc.models import Model
from jaxmc.models.base import check_model
from jaxmc.models.evidence import EvidenceLike
from jaxmc.support.errors import FormatError
from jaxmc.support.pytree import is_traced


class _Format(NamedTuple):
    read: Callable[[Path], Model]
    write: Callable[[Model, Path], None]


_FORMATS = {".uai": _Format(read_uai, write_uai)}


def load(path: PathLike, *, evidence: PathLike | EvidenceLike = None) -> Model:
    """Read a model.

    Args:
        path: a `.uai` file, of type MARKOV or BAYES. Its tables are never renormalised.
        evidence: the path of an `.evid` file, or anything that `Model.with_evidence` takes. A
            mapping may spell its numbers as strings. A file beside the model is not read unasked.

    Raises:
        FormatError: if a file is malformed, naming the line and what was expected.
    """
    path = checked_path("path", path)
    model = _format_of(path).read(path)
    if isinstance(evidence, str | os.PathLike):
        evidence = read_evidence(evidence, model)
    elif isinstance(evidence, Mapping):
        evidence = _with_numbers(evidence)
    return model.with_evidence(evidence)


def save(model: Model, path: PathLike) -> None:
    """Write any model as a `.uai` file, and its evidence, if any, to that path plus `.evid`.

    Variables are numbered in row-major order and hold states, so a spin of -1 becomes 0. The
    entries are exp(-E) factor by factor. One beyond float64's range gets the exponent it needs,
    which `load` reads but other programs may take for 0 or infinity.
    """
    if is_traced(check_model(model)):
        raise TypeError("model must have concrete parameters to be saved: save it outside jit/vmap")
    path = checked_path("path", path)
    _format_of(path).write(model, path)


def _format_of(path: Path) -> _Format:
    if path.suffix.lower() not in _FORMATS:
        raise FormatError(f"{path}: expected a model file whose name ends in {', '.join(_FORMATS)}")
    return _FORMATS[path.suffix.lower()]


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
