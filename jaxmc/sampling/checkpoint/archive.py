"""The file: a NumPy `.npz` archive of plain arrays, one of which is a JSON header."""

import json
import zipfile
import zlib
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmc.support.errors import CheckpointError
from jaxmc.support.files import atomic_write

FORMAT = 1
_KIND = "jaxmc checkpoint"
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, MemoryError


class Contents(NamedTuple):
    identity: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_archive(path: Path, contents: Contents) -> None:
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "jaxmc": metadata.version("jaxmc"),
        "run": contents.identity,
    }
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, header=text, **contents.arrays)


def read_archive(path: Path) -> Contents:
    """The archive's checksums cover every array."""
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            kind, version, writer, identity = (
                header[k] for k in ("kind", "format", "jaxmc", "run")
            )
            if kind != _KIND or not isinstance(identity, dict):
                raise ValueError(kind)
        except (*_DAMAGE, OSError, TypeError, AttributeError) as error:
            raise refusal(path, "is truncated, damaged, or not a jaxmc checkpoint") from error
    if version != FORMAT:
        raise refusal(path, f"has format {version}, from jaxmc {writer}; upgrade jaxmc to read it")
    return Contents(identity, arrays)


def refusal(path: Path, reason: str) -> CheckpointError:
    return CheckpointError(
        f"{path} {reason}. It was left as it is; to start afresh, move it or give another path"
    )
