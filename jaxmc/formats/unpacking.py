"""A file's bytes, out of gzip if need be, and never more of them than the limit."""

import gzip
import io
import zlib
from pathlib import Path

from jaxmc.formats.limits import MOST_BYTES
from jaxmc.support.errors import FormatError

_CHUNK = 2**18
_GZIP = b"\x1f\x8b"
_OTHER_ARCHIVES = {
    b"PK\x03\x04": "a zip archive",
    b"BZh91AY": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
    _GZIP: "a second layer of gzip",
}


def read_bytes(path: Path) -> bytes:
    """The first bytes decide, since browsers and mail unpack files without renaming them."""
    data = _stored_bytes(path)
    if data[:2] in (_GZIP, _GZIP[:1]):  # Cut to one byte, it would pass for white space.
        _check_archive(path, data)
        with gzip.open(io.BytesIO(data)) as archive:
            data = archive.read()
    for magic, kind in _OTHER_ARCHIVES.items():
        if data.startswith(magic):
            raise FormatError(f"{path}, line 1: expected text or gzip, got {kind}; unpack it first")
    return data


def _stored_bytes(path: Path) -> bytes:
    _require_small(path, path.stat().st_size)
    # A pipe has no size until it is read.
    with path.open("rb") as file, io.BytesIO() as kept:
        while chunk := file.read(_CHUNK):
            _require_small(path, kept.tell() + len(chunk))
            kept.write(chunk)
        return kept.getvalue()


def _check_archive(path: Path, data: bytes) -> None:
    """Unpack it once and keep nothing, because the size that it declares may be false."""
    size, line = 0, 1
    try:
        with gzip.open(io.BytesIO(data)) as archive:
            while chunk := archive.read1(_CHUNK):
                size, line = size + len(chunk), line + chunk.count(b"\n")
                _require_small(path, size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        fault = "is cut short" if isinstance(error, EOFError) else f"is damaged ({error})"
        raise FormatError(
            f"{path}, line {line}: unpacking stopped here, because the gzip archive {fault}"
        ) from None


def _require_small(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise FormatError(f"{path}: expected at most {MOST_BYTES:,} bytes once unpacked, got more")
