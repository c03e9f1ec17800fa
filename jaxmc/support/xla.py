"""What XLA needs for fast code: unchecked indexing, barriers to fusion, and compiler options."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Compiled, Lowered, Wrapped
from jaxtyping import Array, Float, Int, UInt32

from jaxmc.support.pytree import AnyArray, Tree, is_staged

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

_MOST_UNOPTIMISED_ENTRIES = 2**17


def on_cpu() -> bool:
    """Say whether the default device is a CPU."""
    device = jax.default_device.value
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def gather(array: Array, indices: Int[AnyArray, "*shape"]) -> Array:
    """Index without bounds checks, for indices that are in range by construction."""
    return array.at[indices].get(**IN_BOUNDS)


def outermost_jit(
    function: Callable[..., Tree],
    static: tuple[str, ...] = (),
    is_bit_sliced: bool = False,
    has_idle_cores: bool = True,
) -> Wrapped:
    """Wrap sweeps in `jit`, with options for a CPU unless another `jit` is above and forbids them.

    XLA's older emitters run bitwise logic as fast as the new ones, but floats more slowly. Sharing
    a loop among cores that host threads already use only adds waiting.
    """
    if is_staged() or not on_cpu():
        return _jitted(function, static)
    emitters = _older_emitters() if is_bit_sliced else {}
    passes = {} if has_idle_cores else {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return _jitted(function, static, xla_cpu_prefer_vector_width=512, **emitters, **passes)


def compile_in_background(lowered: Lowered) -> Future[Compiled]:
    """Compile on a thread of its own, while the caller traces and compiles other programs."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(lowered.compile)
    finally:
        pool.shutdown(wait=False)


def jit_one_pass(
    function: Callable[..., Tree], entries: int, static: tuple[str, ...] = ()
) -> Wrapped:
    """Wrap what runs once in an outermost `jit`. A pass over few `entries` is not optimised."""
    brief = on_cpu() and entries <= _MOST_UNOPTIMISED_ENTRIES
    options = {"xla_backend_optimization_level": 0} if brief else {}
    return _jitted(function, static, **options, **_older_emitters() if on_cpu() else {})


def run_once(function: Callable[..., Tree], entries: int, *arguments: Tree) -> Tree:
    """Call a function through `jit_one_pass`, or through a plain `jit` inside a trace."""
    program = jax.jit(function) if is_staged(arguments) else jit_one_pass(function, entries)
    return program(*arguments)


@functools.cache
def _jitted(
    function: Callable[..., Tree], static: tuple[str, ...], **options: int | str
) -> Wrapped:
    return jax.jit(function, static_argnames=static, compiler_options=options)


@functools.cache
def _older_emitters() -> dict[str, bool]:
    """Ask for XLA's older CPU emitters, if it still has them. They compile in half the time."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile({**options})
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def sum_of_terms(terms: Iterable[Float[Array, "..."]], axes: Sequence[int]) -> Float[Array, "..."]:
    """Add equally shaped terms in one loop, then reduce.

    On a CPU the reduction would swallow the adds, and have every term written to memory first.
    Rounding to full precision changes nothing, but keeps the two apart.
    """
    total = functools.reduce(operator.add, terms)
    precision = jnp.finfo(total.dtype)
    return jax.lax.reduce_precision(total, precision.nexp, precision.nmant).sum(axes)


def copied(words: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """Copy the words to memory of their own, since a loop that reads what it writes is scalar.

    XLA fuses through `optimization_barrier`, but not through a reduction over windows of one.
    """
    ones = (1,) * words.ndim
    return jax.lax.reduce_window(words, np.uint32(0), jax.lax.bitwise_or, ones, ones, "VALID")


def stored(arrays: Tree) -> Tree:
    """Write the arrays to memory before anything reads them.

    Arithmetic that is fused with a roll, a transpose or a gather stays scalar on a CPU. XLA fuses
    through `optimization_barrier`, but not through a branch whose outcome the barrier hides.
    """
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))
