"""The shifts that lay one pattern on another, all found at once by a cross-correlation."""

import numpy as np
import scipy.fft
from jaxtyping import Bool

from jaxmc.symmetry.pattern import Pattern
from jaxmc.symmetry.rows import bits_of, mixed

# Far above the transform's rounding, and far below the mismatch of one site, which is about 1/6.
_MISMATCH = 1e-4


class Matcher:
    def __init__(self, target: Pattern, periodic: tuple[bool, ...]) -> None:
        self._periodic = tuple(axis for axis, wraps in enumerate(periodic) if wraps)
        self._open = tuple(axis for axis, wraps in enumerate(periodic) if not wraps)
        hashes = _site_hashes(target)
        self._checksum = hashes.sum()
        self._shifts_shape = tuple(np.where(periodic, hashes.shape, 1).tolist())
        if self._periodic:
            signal = _signal(hashes)
            self._power = np.square(signal).sum()
            self._spectrum = scipy.fft.rfftn(signal, axes=self._periodic)

    def likely_shifts(self, pattern: Pattern) -> Bool[np.ndarray, "*shifts"]:
        """A mask of shifts along the periodic axes. Hashes can collide, so check each in full."""
        hashes = _site_hashes(pattern)
        same_contents = hashes.sum() == self._checksum
        if not (same_contents and self._periodic):
            return np.full(self._shifts_shape, same_contents)
        product = scipy.fft.rfftn(_signal(hashes), axes=self._periodic).conj() * self._spectrum
        sides = [self._shifts_shape[axis] for axis in self._periodic]
        overlap = scipy.fft.irfftn(product.sum(self._open, keepdims=True), sides, self._periodic)
        return 2 * (self._power - overlap) < _MISMATCH


def _site_hashes(pattern: Pattern) -> np.ndarray:
    """64 bits for all that each site holds."""
    hashes = np.ones(pattern.layers[0].shape, np.uint64)
    for layer in pattern.layers:
        hashes = mixed(hashes + bits_of(layer))
    return hashes


def _signal(hashes: np.ndarray) -> np.ndarray:
    return hashes / 2.0**64 - 0.5
