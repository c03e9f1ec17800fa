"""The call to igraph's BLISS. Run as a script, it answers one pickled request.

It imports nothing from jaxmc or NumPy, so that a process for it starts at once.
"""

import contextlib
import pickle
import sys
from array import array


def generators(ends: array, colours: array, watched: int) -> list[tuple[array, array]]:
    """List, for each generator, which of the first `watched` vertices move, and their images."""
    import igraph

    graph = igraph.Graph(len(colours), list(zip(ends[::2], ends[1::2], strict=True)))
    moves = []
    for images in graph.automorphism_group(sh="fsm", color=list(colours)):
        sources = array("i", (vertex for vertex in range(watched) if images[vertex] != vertex))
        moves.append((sources, array("i", (images[vertex] for vertex in sources))))
    return moves


def _serve(most_bytes: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has the limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (most_bytes, most_bytes))
    # igraph imports these if it can, for drawing. None makes it do without.
    sys.modules.update(dict.fromkeys(["matplotlib", "numpy", "plotly"]))  # type: ignore[arg-type]
    pickle.dump(generators(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
