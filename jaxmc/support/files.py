"""Writing a file so that a reader sees all of the old one or all of the new one."""

import contextlib
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_TAG_BYTES = 4


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` once it is complete and on the disk."""
    target = Path(path).resolve()  # Writes through a link, as `open` would.
    draft = target.with_name(f"{target.name}.{secrets.token_hex(_TAG_BYTES)}.partial")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(f"{path} is a device or a pipe; only a regular file can be replaced")
    try:
        with draft.open("xb") as file:
            with contextlib.suppress(OSError):  # There is no old file, or no such thing as modes.
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(draft)):
            raise
        # The draft's name would mean nothing to the caller.
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def remove_drafts(path: Path) -> None:
    """Clear away what writers of `path` left behind when they were killed."""
    target, tag = path.resolve(), "[0-9a-f]" * (2 * _TAG_BYTES)
    for draft in target.parent.glob(f"{glob.escape(target.name)}.{tag}.partial"):
        draft.unlink(missing_ok=True)
