"""Tools for host loops over one compiled chunk: cores and pacing."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxmc.support.backend import on_cpu
from jaxmc.support.deadline import Clock

_CHUNK_SECONDS = 0.2
_FIRST_CHUNK_UPDATES = 2e6
# What a sweep costs besides its updates, and what a thread needs to pay its way, in updates.
_SWEEP_OVERHEAD = 2000
_FEWEST_UPDATES_PER_THREAD = 2**14
_MOST_UNOPTIMISED_ENTRIES = 2**17


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...], **options: int) -> Any:
    return jax.jit(function, static_argnames=static, compiler_options=options)


def compiled(function: Callable[..., Any], /, *arguments: Any, **static: Any) -> Callable[..., Any]:
    """`function` compiled for arguments like these, safe to call from any thread.

    Only an outermost `jit` takes compiler options, so this is for concrete arguments alone.
    """
    options = {"xla_cpu_prefer_vector_width": 512} if on_cpu() else {}
    return _jitted(function, tuple(static), **options).lower(*arguments, **static).compile()


def jit_one_pass(function: Callable[..., Any], entries: int, static: tuple[str, ...] = ()) -> Any:
    """An outermost `jit` for what runs once. A pass over few `entries` is not worth optimising."""
    brief = on_cpu() and entries <= _MOST_UNOPTIMISED_ENTRIES
    options = {"xla_backend_optimization_level": 0} if brief else {}
    return _jitted(function, static, **options)


def useful_threads(updates: float) -> int:
    """How many threads can share sweeps of this many updates in all."""
    return max(
        1, min(usable_cores() if on_cpu() else 1, int(updates // _FEWEST_UPDATES_PER_THREAD))
    )


def map_parts(function: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
    """Apply a compiled function to all parts at once, and wait for the results."""

    def finished(part: Any) -> Any:
        return jax.block_until_ready(function(part))

    if len(parts) == 1:
        return [finished(parts[0])]
    with ThreadPoolExecutor(len(parts)) as pool:
        return list(pool.map(finished, parts))


class Pacer:
    """Sizes chunks to last about 0.2 s, so that progress, deadlines and Ctrl-C respond."""

    def __init__(self, updates_per_step: float, clock: Clock = time.perf_counter) -> None:
        self._clock = clock
        self._steps = max(1.0, _FIRST_CHUNK_UPDATES / (updates_per_step + _SWEEP_OVERHEAD))
        self._began: tuple[float, int] | None = None

    def next_steps(self, remaining: int) -> int:
        """How many steps to run now, judging by how long the last chunk took."""
        now = self._clock()
        if self._began is not None:
            then, steps = self._began
            affordable = steps * _CHUNK_SECONDS / max(now - then, 1e-6)
            self._steps = max(1.0, min(affordable, 16 * self._steps))
        self._began = now, min(remaining, int(self._steps))
        return self._began[1]
