"""Colour refinement. Vertices that come apart are in different orbits; the rest prove nothing."""

import numpy as np
import scipy.sparse

from jaxmc.support.deadline import Deadline
from jaxmc.symmetry.rows import SORTING, mixed, row_numbers
from jaxmc.symmetry.search.hypergraph import Edges, incidence

_MOST_ROUNDS = 100
_MOST_REFINED_PORTS = 2**25
_MOST_PATHS = 2**25
# BLISS tries each vertex of a regular graph in turn, which is quick only for so many.
_MOST_ALIKE_FOR_BLISS = 1000


def refined_colours(colours: np.ndarray, blocks: list[Edges], deadline: Deadline) -> np.ndarray:
    """Split colours by what their vertices touch. Ports may be hashes here."""
    colours = _by_neighbours(colours, blocks, deadline)
    if not blocks or np.bincount(colours).max() <= _MOST_ALIKE_FOR_BLISS:
        return colours
    finer = _by_short_cycles(colours, blocks, deadline)
    return _by_neighbours(finer, blocks, deadline) if finer.max() > colours.max() else colours


def _by_neighbours(colours: np.ndarray, blocks: list[Edges], deadline: Deadline) -> np.ndarray:
    ports = sum(edges.ports.size for edges in blocks)
    for _ in range(min(_MOST_ROUNDS, _MOST_REFINED_PORTS // max(ports, 1))):
        touched = np.zeros(len(colours), np.uint64)
        for members, port in blocks:
            deadline.spend(SORTING * port.size)
            whole = mixed(port, colours[members]).sum(axis=1, keepdims=True)
            np.add.at(touched, members.reshape(-1), mixed(whole, port).reshape(-1))
        finer = row_numbers(colours, np.unique(touched, return_inverse=True)[1])
        if finer.max() in (colours.max(), len(colours) - 1):
            return finer
        colours = finer
    return colours


def _by_short_cycles(colours: np.ndarray, blocks: list[Edges], deadline: Deadline) -> np.ndarray:
    """By closed walks of 3 and 4 steps, which single out a few vertices of most regular graphs."""
    touches = scipy.sparse.hstack([incidence(edges, len(colours)) for edges in blocks]).astype(int)
    if np.square(touches @ touches.sum(axis=0), dtype=float).sum() > _MOST_PATHS:
        return colours
    one_step = touches @ touches.T
    deadline.spend(SORTING * one_step.nnz)
    two_steps = one_step @ one_step
    deadline.spend(two_steps.nnz)
    closed = (two_steps.multiply(back).sum(axis=1) for back in (one_step, two_steps))
    return row_numbers(colours, *closed)
