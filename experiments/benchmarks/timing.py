"""The benchmarks' stopwatch."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, once it is ready, and the seconds that it took."""
    began = time.perf_counter()
    result = jax.block_until_ready(work(*arguments))
    return result, time.perf_counter() - began
