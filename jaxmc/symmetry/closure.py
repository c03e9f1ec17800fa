"""The orbit of a tuple, listed by a vectorised search over the generators."""

from collections.abc import Callable

import numpy as np

from jaxmc.support.deadline import STEP, Deadline
from jaxmc.symmetry.group import Group
from jaxmc.symmetry.rows import SORTING, row_keys


def listed_orbit(
    start: np.ndarray,
    group: Group,
    most: int,
    deadline: Deadline,
    canonical: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """(tuples, members): the orbit of `start`, or a part of it once that has over `most` rows.

    Tuples that `canonical` makes equal count as one.
    """
    index = group.orbits.index
    reachable = np.isin(index, index[start])
    moves = [
        move for move in deadline.over(group.moves(), len(index)) if reachable[move.sources].any()
    ]
    found = _Found(canonical(start[None].astype(np.int32)), len(index), most, canonical, deadline)
    product, idle, turn = np.arange(len(index), dtype=np.int32), 0, 0
    while idle < len(moves) and len(found.tuples) <= most:
        generator = moves[turn % len(moves)].dense(len(index))
        product, turn, idle = generator[product], turn + 1, idle + 1
        if found.close_under(generator):
            # A swap and a cycle alone take a pass for each variable. Their products take a few.
            found.close_under(product)
            idle = 0
    return found.tuples


class _Found:
    """A set of tuples, sorted by their keys."""

    def __init__(
        self,
        tuples: np.ndarray,
        bound: int,
        most: int,
        canonical: Callable[..., np.ndarray],
        deadline: Deadline,
    ) -> None:
        self.tuples, self._keys = tuples, row_keys(tuples, bound)
        self._bound, self._most, self._canonical = bound, most, canonical
        self._deadline = deadline

    def close_under(self, permutation: np.ndarray) -> bool:
        """Add the images under every power, by repeated squaring. Returns whether any was new."""
        before = len(self.tuples)
        while len(self.tuples) <= self._most and self._add(permutation[self.tuples]):
            permutation = permutation[permutation]
        return len(self.tuples) > before

    def _add(self, images: np.ndarray) -> bool:
        self._deadline.spend(8 * STEP + self._bound + SORTING * images.size)
        images = self._canonical(images[(images != self.tuples).any(axis=1)])
        keys = row_keys(images, self._bound)
        order = np.argsort(keys)
        places = np.searchsorted(self._keys, keys[order])
        is_new = self._keys.take(places, mode="clip") != keys[order]
        self._keys = np.insert(self._keys, places[is_new], keys[order[is_new]])
        self.tuples = np.insert(self.tuples, places[is_new], images[order[is_new]], axis=0)
        return bool(is_new.any())
