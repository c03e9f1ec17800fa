"""Automorphisms of a hypergraph from BLISS, within limits on time and memory."""

import importlib.util
import os
import pickle
import subprocess
import sys
from array import array
from typing import Any

import numpy as np

from jaxmc.support.deadline import Deadline, OutOfTime
from jaxmc.symmetry.group import Move
from jaxmc.symmetry.rows import row_numbers
from jaxmc.symmetry.search import bliss_call
from jaxmc.symmetry.search.hypergraph import Edges, Hypergraph

MOST_SECONDS = 10
MOST_BYTES = 2**30
# BLISS can take exponential time and cannot be stopped, so larger graphs get their own process.
MOST_VERTICES_IN_PROCESS = 128


class SearchError(Exception):
    """BLISS gave no answer. The message says why."""


def bliss_moves(graph: Hypergraph, chosen: np.ndarray, deadline: Deadline) -> list[Move]:
    """Generators of the automorphisms that move only the `chosen` vertices."""
    vertices = np.flatnonzero(chosen)
    if len(np.unique(graph.colours[vertices])) == len(vertices):
        return []
    if importlib.util.find_spec("igraph") is None:
        raise SearchError('igraph is missing: pip install "jaxmc[symmetry]"')
    ends, colours = _simple_graph(graph.around(chosen), vertices)
    request = _packed(ends), _packed(colours), len(vertices)
    small = len(colours) <= MOST_VERTICES_IN_PROCESS
    moves = bliss_call.generators(*request) if small else _in_own_process(request, deadline)
    return [Move(vertices[sources], vertices[images]) for sources, images in moves if sources]


def _simple_graph(graph: Hypergraph, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges and colours of a plain graph that starts with `vertices`, and has their symmetries."""
    number = np.full(len(graph.colours), -1)
    number[vertices] = np.arange(len(vertices))
    ends, colours = [np.zeros((0, 2), int)], [graph.colours[vertices]]

    def new_vertices(kinds: np.ndarray) -> np.ndarray:
        first = sum(map(len, colours))
        colours.append(1 + max(each.max(initial=0) for each in colours) + kinds)
        return first + np.arange(len(kinds))

    plain_edges_used = False
    for edges in graph.blocks:
        if edges.members.shape[1] == 2 and not plain_edges_used:
            plain = _commonest_undirected(edges, number)
            ends.append(number[edges.members[plain]])
            edges, plain_edges_used = edges.take(~plain), bool(plain.any())
        codes = edges.codes(len(number))
        ports, members = np.divmod(codes, len(number))
        inside = number[members] >= 0
        # Members that stay in place only colour the edge.
        outline = np.sort(ports * (len(number) + 1) + np.where(inside, 0, members + 1), axis=1)
        centres = new_vertices(row_numbers(outline))
        # Twins can put a member on one port many times, and BLISS takes no repeated edge.
        rows, places = np.nonzero(inside & (np.diff(codes, axis=1, prepend=-1) != 0))
        repeats = (codes[rows] == codes[rows, places, None]).sum(axis=1)
        links = np.column_stack([centres[rows], number[members[rows, places]]])
        direct = (ports[rows, places] == ports[rows, 0]) & (repeats == 1)
        between = new_vertices(row_numbers(ports[rows, places][~direct], repeats[~direct]))
        ends += [links[direct], *(np.column_stack([between, end]) for end in links[~direct].T)]
    return np.concatenate(ends), row_numbers(np.concatenate(colours))


def _commonest_undirected(edges: Edges, number: np.ndarray) -> np.ndarray:
    """One kind of edge needs no vertex of its own."""
    (one, two), (port, other) = number[edges.members].T, edges.ports.T
    plain = (port == other) & (one != two) & (np.minimum(one, two) >= 0)
    return plain & (port == np.bincount(port[plain], minlength=1).argmax())


def _packed(integers: np.ndarray) -> array:
    return array("i", integers.astype(np.intc).tobytes())


def _in_own_process(request: tuple[Any, ...], deadline: Deadline) -> list[tuple[array, array]]:
    deadline.check()
    seconds = min(MOST_SECONDS, deadline.left())
    try:
        finished = subprocess.run(
            [sys.executable, "-P", bliss_call.__file__, str(MOST_BYTES)],
            input=pickle.dumps(request),
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            capture_output=True,
            timeout=seconds,
            check=True,
        )
    except subprocess.TimeoutExpired:
        if seconds < MOST_SECONDS:
            raise OutOfTime from None
        raise SearchError(f"BLISS did not finish in {MOST_SECONDS} s") from None
    except subprocess.CalledProcessError as error:
        lines = error.stderr.decode(errors="replace").strip().splitlines()
        reason = lines[-1] if lines else f"exit status {error.returncode}"
        raise SearchError(f"BLISS failed within its {MOST_BYTES >> 20} MB ({reason})") from None
    except OSError as error:
        raise SearchError(f"no process could be started for BLISS ({error})") from None
    finally:
        # Hosts that share a clock wait for each other at a reading. At the next, all agree on
        # whether any of them ran out of time.
        deadline.left()
        deadline.check()
    return pickle.loads(finished.stdout)
