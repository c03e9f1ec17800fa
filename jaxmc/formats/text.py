"""The one place where files become text, and text becomes files."""

import codecs
import contextlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jaxmc.support.errors import FormatError
from jaxmc.support.files import atomic_write

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32's marks come first, because one of them begins with UTF-16's.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_END_OF_DOS_FILE = "\x1a"


def checked_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a string or a path, got {type(path).__name__}")
    return Path(path)


def malformed(path: Path, line: int, expected: str, found: str) -> FormatError:
    return FormatError(f"{path}, line {line}: expected {expected}, got {found}")


def read_text(path: Path) -> str:
    """The text with every line ending in a plain newline.

    A code page cannot be guessed, so its letters become U+FFFD: harmless in a comment, and a bad
    token anywhere else.
    """
    data = path.read_bytes()
    text = data.decode(_encoding(data), errors="replace").removesuffix(_END_OF_DOS_FILE)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise malformed(path, line, "text", "binary data (unpack the file if it is compressed)")
    return text


def write_atomically(files: Mapping[Path, Iterable[str]]) -> None:
    """Replace each file by its pieces of text, but only once all are written in full."""
    with contextlib.ExitStack() as drafts:
        for path, pieces in files.items():
            file = drafts.enter_context(atomic_write(path))
            file.writelines(piece.encode() for piece in pieces)
            file.flush()


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # UTF-16 without a mark shows itself by the zero byte of a first character that is ASCII.
    unmarked = {(False, True): "utf-16-le", (True, False): "utf-16-be"}
    return unmarked.get((data[:1] == b"\0", data[1:2] == b"\0"), "utf-8-sig")
