"""JAX's persistent cache, so that a repeated command compiles nothing."""

import os
import platform
from pathlib import Path

_MOST_BYTES = 2**29


def keep_compiled_programs() -> None:
    """Call it before JAX is imported. The user's own settings win."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or not (folder := _writable_folder()):
        return
    defaults = {
        "JAX_COMPILATION_CACHE_DIR": folder,
        "JAX_COMPILATION_CACHE_MAX_SIZE": _MOST_BYTES,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0,
        # XLA logs an error for each of its own tuning flags that it finds in a cached program.
        "TF_CPP_MIN_LOG_LEVEL": 3,
    }
    for name, value in defaults.items():
        os.environ.setdefault(name, str(value))


def _writable_folder() -> Path | None:
    """One for each host, since machines with different processors may share a home."""
    try:
        root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(root, "jaxmc", platform.node())
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
