"""A break between two of XLA's loops."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")


def stored(arrays: Tree) -> Tree:
    """The same arrays, written to memory before anything reads them.

    Arithmetic that is fused with a roll, a transpose or a gather stays scalar on a CPU. XLA fuses
    through `optimization_barrier`, but not through a branch whose outcome the barrier hides.
    """
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))
