"""A model as a coloured hypergraph with the same automorphisms, and colour refinement on it.

Variables are vertices and factors are edges. Each table is put in a canonical order of its
arguments, so that the order in which a scope was written does not matter. Colour refinement
(Weisfeiler and Leman, 1968) repeats colour(v) <- (colour(v), the multiset of the colours around v).
Vertices that it separates are in different orbits, but equal colours prove nothing.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxmc.models import FactorBlock
from jaxmc.models.factors import merge_blocks
from jaxmc.support.deadline import STEP, Deadline
from jaxmc.symmetry.orbits import Permutation
from jaxmc.symmetry.rows import (
    SORTING,
    bits_of,
    distinct_rows,
    grouped,
    hash_integers,
    row_numbers,
    same_rows,
)
from jaxmc.symmetry.verify import transposed, with_sorted_scopes

MOST_ORDERS = 720
_MOST_ORDERED_ENTRIES = 2**26
_MOST_ROUNDS = 100
_MOST_REFINED_PORTS = 2**25
_MOST_PATHS = 2**25
# BLISS tries each vertex of a regular graph in turn, which is quick only for so many.
_MOST_ALIKE_FOR_BLISS = 1000


class Edges(NamedTuple):
    """Each edge is a multiset of (member, port) pairs, and no two are the same.

    A port says what kind of edge this is and what part the member plays in it. Ports of different
    blocks have nothing to do with each other.
    """

    members: Int[np.ndarray, "edges arity"]
    ports: Int[np.ndarray, "edges arity"]

    def take(self, rows: np.ndarray) -> "Edges":
        return Edges(self.members[rows], self.ports[rows])

    def codes(self, vertices: int) -> np.ndarray:
        """Encode the edges as rows that are equal exactly where the edges are."""
        return np.sort(self.ports.astype(np.int64) * vertices + self.members, axis=1)


class Hypergraph(NamedTuple):
    """An automorphism keeps each vertex's colour, and sends each block of edges to itself."""

    colours: Int[np.ndarray, " vertices"]
    blocks: tuple[Edges, ...]

    @property
    def movable(self) -> np.ndarray:
        """Mark the vertices that share their colour with another."""
        return np.bincount(self.colours)[self.colours] > 1

    def around(self, chosen: np.ndarray) -> "Hypergraph":
        """Keep only the edges that touch a chosen vertex."""
        blocks = (edges.take(chosen[edges.members].any(axis=1)) for edges in self.blocks)
        return Hypergraph(self.colours, tuple(edges for edges in blocks if len(edges.members)))


def automorphism_test(graph: Hypergraph) -> Callable[[Permutation], bool]:
    """Build an exact test of a permutation, which reads only the edges that it touches."""
    size = len(graph.colours)
    incidences = [_incidence(edges, size) for edges in graph.blocks]
    permutation = np.arange(size)

    def keeps(edges: Edges, touched: np.ndarray) -> bool:
        before = edges.take(np.unique(touched))
        after = Edges(permutation[before.members], before.ports)
        return same_rows(before.codes(size), after.codes(size))

    def test(candidate: Permutation) -> bool:
        sources, images = candidate
        permutation[sources] = images
        kept = (
            np.array_equal(np.sort(sources), np.sort(images))
            and np.array_equal(graph.colours[sources], graph.colours[images])
            and all(map(keeps, graph.blocks, (each[sources].indices for each in incidences)))
        )
        permutation[sources] = sources
        return kept

    return test


def _incidence(edges: Edges, vertices: int) -> scipy.sparse.csr_array:
    """Build the (vertices, edges) matrix of membership."""
    rows = np.indices(edges.members.shape)[0].reshape(-1)
    entries = np.ones(len(rows), bool), (edges.members.reshape(-1), rows)
    return scipy.sparse.csr_array(entries, (vertices, len(edges.members)))


def summed_tables(block: FactorBlock) -> FactorBlock:
    """Add up the tables of each set of variables, as bits, and drop those that are all zero."""
    scopes, tables = with_sorted_scopes(block)
    scopes, scope_of = distinct_rows(scopes)
    counts, order = np.bincount(scope_of), np.argsort(scope_of)
    starts, summed = np.cumsum(counts) - counts, np.empty((len(scopes), *tables.shape[1:]))
    for (count,), rows in grouped(counts[:, None]):
        terms = tables[order[starts[rows, None] + np.arange(count)]]
        # Sorted, so that the rounding does not depend on the order of the factors.
        summed[rows] = np.sort(terms, axis=1).cumsum(axis=1)[:, -1] if count > 1 else terms[:, 0]
    matters = _flat(summed).any(axis=1)
    return FactorBlock(scopes[matters], bits_of(summed[matters]))


def axis_hashes(block: FactorBlock) -> np.ndarray:
    """Hash what each argument of each factor does, whatever the order of the others."""
    entries, shape = hash_integers(block.log_tables), block.log_tables.shape[1:]
    hashes = np.empty(block.scopes.shape, np.uint64)
    for axis, side in enumerate(shape):
        slices = entries.reshape(len(entries), math.prod(shape[:axis]), side, -1)
        hashes[:, axis] = hash_integers(np.einsum("fbsa->fs", slices), np.arange(side)).sum(axis=1)
    return hashes


def edges_of(block: FactorBlock, hashes: np.ndarray, deadline: Deadline) -> tuple[Edges, bool]:
    """Encode factors as edges, and tell whether every order that could matter was tried.

    Arguments that a table treats alike share a port. A table with any other symmetry becomes one
    edge for each order of its scope that gives its standard form.
    """
    shape = block.log_tables.shape[1:]
    ranks = (hashes[:, :, None] > hashes[:, None, :]).sum(axis=2)
    parts, positions, complete = [], [], True
    for pattern, rows in grouped(np.hstack([ranks, _first_alike(block, hashes, deadline)])):
        ties = _tied_classes(shape, *np.split(pattern, 2))
        tries = math.prod(math.factorial(len(tie)) for tie in ties)
        affordable = tries <= min(MOST_ORDERS, _MOST_ORDERED_ENTRIES / block.log_tables.size)
        complete &= affordable
        orders = list(itertools.islice(_orders(ties), tries if affordable else 1))
        sizes = [len(alike) for tie in ties for alike in tie]
        position = np.repeat(np.arange(len(sizes)), sizes)
        for part in _standard_forms(
            FactorBlock(*(array[rows] for array in block)), orders, deadline
        ):
            parts.append(part)
            positions.append(np.broadcast_to(position, part.scopes.shape))
    ((scopes, tables),) = merge_blocks(parts)
    ports = row_numbers(_flat(tables))[:, None] * len(shape) + np.concatenate(positions)
    return Edges(scopes, ports), complete


def _first_alike(block: FactorBlock, hashes: np.ndarray, deadline: Deadline) -> np.ndarray:
    """Find for each axis the first that it can be swapped with, leaving the table as it is."""
    shape = block.log_tables.shape[1:]
    first = np.tile(np.arange(len(shape)), (len(hashes), 1))
    for low, high in itertools.combinations(range(len(shape)), 2):
        undecided = (first[:, low] == low) & (first[:, high] == high)
        rows = np.flatnonzero(undecided & (hashes[:, low] == hashes[:, high]))
        if len(rows) and shape[low] == shape[high]:
            tables = block.log_tables[rows]
            deadline.spend(tables.size)
            first[rows[_flat(tables == tables.swapaxes(low + 1, high + 1)).all(axis=1)], high] = low
    return first


def _tied_classes(
    shape: tuple[int, ...], ranks: np.ndarray, first: np.ndarray
) -> list[list[list[int]]]:
    """Sort the classes of alike axes into a standard order, with those that tie in one list."""
    ties = defaultdict(list)
    for axis in np.unique(first):
        alike = np.flatnonzero(first == axis).tolist()
        ties[shape[axis], ranks[axis], len(alike)].append(alike)
    return [ties[key] for key in sorted(ties)]


def _orders(ties: list[list[list[int]]]) -> Iterator[list[int]]:
    """Yield every order of the tied classes, without listing them as `itertools.product` would."""
    if not ties:
        yield []
        return
    for classes in itertools.permutations(ties[0]):
        yield from ([*itertools.chain(*classes), *rest] for rest in _orders(ties[1:]))


def _standard_forms(
    block: FactorBlock, orders: list[list[int]], deadline: Deadline
) -> Iterator[FactorBlock]:
    """Yield each factor in all the orders that give its table the lowest hash."""
    work = STEP + SORTING * block.log_tables.size
    forms = [transposed(block, np.array(order)) for order in deadline.over(orders, work)]
    if len(forms) == 1:
        yield forms[0]
        return
    places = hash_integers(np.arange(block.log_tables[0].size))
    entries = (_flat(form.log_tables) for form in deadline.over(forms, work))
    hashes = np.array([hash_integers(each ^ places).sum(axis=1) for each in entries])
    for form, is_lowest in zip(forms, hashes == hashes.min(axis=0), strict=True):
        yield FactorBlock(form.scopes[is_lowest], form.log_tables[is_lowest])


def _flat(tables: np.ndarray) -> np.ndarray:
    return tables.reshape(len(tables), math.prod(tables.shape[1:]))


def refined_colours(colours: np.ndarray, blocks: list[Edges], deadline: Deadline) -> np.ndarray:
    """Split colours by what their vertices touch. Ports may be hashes here."""
    colours = _by_neighbours(colours, blocks, deadline)
    if not blocks or np.bincount(colours).max() <= _MOST_ALIKE_FOR_BLISS:
        return colours
    finer = _by_short_cycles(colours, blocks, deadline)
    return _by_neighbours(finer, blocks, deadline) if finer.max() > colours.max() else colours


def _by_neighbours(colours: np.ndarray, blocks: list[Edges], deadline: Deadline) -> np.ndarray:
    """Refine by the multiset of each vertex's edges, until the colours are stable."""
    ports = sum(edges.ports.size for edges in blocks)
    for _ in range(min(_MOST_ROUNDS, _MOST_REFINED_PORTS // max(ports, 1))):
        touched = np.zeros(len(colours), np.uint64)
        for members, port in blocks:
            deadline.spend(SORTING * port.size)
            whole = hash_integers(port, colours[members]).sum(axis=1, keepdims=True)
            np.add.at(touched, members.reshape(-1), hash_integers(whole, port).reshape(-1))
        finer = row_numbers(colours, np.unique(touched, return_inverse=True)[1])
        if finer.max() in (colours.max(), len(colours) - 1):
            return finer
        colours = finer
    return colours


def _by_short_cycles(colours: np.ndarray, blocks: list[Edges], deadline: Deadline) -> np.ndarray:
    """Refine by counts of closed walks of 3 and 4 steps, which splits most regular graphs."""
    touches = scipy.sparse.hstack([_incidence(edges, len(colours)) for edges in blocks]).astype(int)
    if np.square(touches @ touches.sum(axis=0), dtype=float).sum() > _MOST_PATHS:
        return colours
    one_step = touches @ touches.T
    deadline.spend(SORTING * one_step.nnz)
    two_steps = one_step @ one_step
    deadline.spend(two_steps.nnz)
    closed = (two_steps.multiply(back).sum(axis=1) for back in (one_step, two_steps))
    return row_numbers(colours, *closed)
