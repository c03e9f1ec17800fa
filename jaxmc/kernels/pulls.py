"""How many of a packed spin's neighbours pull it towards +1."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.kernels.bit_planes import binary_sum
from jaxmc.kernels.checkerboard import Checkerboard, Colours

# For each colour and direction, the lanes whose bond is negative; or None for one coupling.
Signs: TypeAlias = list[list[Array]] | None

_ALL_LANES = 2**32 - 1


def pulls(board: Checkerboard, state: Colours, colour: int, signs: Signs) -> list[Array]:
    """The neighbour in each direction, reversed across a negative bond."""
    ends = [board.neighbour(state, colour, *direction) for direction in board.directions]
    if signs is None:
        return ends
    return [end ^ sign for end, sign in zip(ends, signs[colour], strict=True)]


def on_bonds(board: Checkerboard, colour: int, words: list[Array]) -> list[Array]:
    """A word for each direction, cleared where that leads past an open edge."""
    pairs = zip(words, board.directions, strict=True)
    return [word & ~_missing(board, colour, *direction) for word, direction in pairs]


def pull_count(
    board: Checkerboard, state: Colours, colour: int, signs: Signs = None
) -> list[Array]:
    """Binary digits of the number of pulls to +1, where a missing neighbour counts as a half."""
    whole = on_bonds(board, colour, pulls(board, state, colour, signs))
    if not _open_axes(board):
        return binary_sum(whole)
    halves = [
        _missing(board, colour, axis, 1) | _missing(board, colour, axis, -1)
        for axis in _open_axes(board)
    ]
    lowest, *higher = binary_sum(halves)
    carries = [digit for place, digit in enumerate(higher) for _ in range(2**place)]
    return [lowest, *binary_sum(whole + carries)]


def pull_sums(board: Checkerboard) -> np.ndarray:
    """The sum of a site's pulls, each +1 or -1, for each value of `pull_count`."""
    degree = len(board.directions)
    return np.arange(-degree, degree + 1, 1 if _open_axes(board) else 2)


def _open_axes(board: Checkerboard) -> list[int]:
    return [axis for axis, step in board.directions if step == 1 and not board.periodic[axis]]


def _missing(board: Checkerboard, colour: int, axis: int, step: int) -> Array:
    """The lanes whose neighbour in this direction lies past an open edge."""
    if board.periodic[axis]:
        return jnp.uint32(0)
    slab, lanes = 0, _ALL_LANES
    if axis == 0:
        slab = board.slabs - 1 if step == 1 else 0
        lanes = (2**board.chains_per_word - 1) << (slab * board.chains_per_word)
    return jnp.where(board.at_edge(colour, axis, step, slab), np.uint32(lanes), np.uint32(0))
