"""What intervals for log Z at several betas imply about the entropy."""

import numpy as np


def entropy_bounds(
    betas: np.ndarray, lower: np.ndarray, upper: np.ndarray, log_configurations: float
) -> tuple[np.ndarray, np.ndarray]:
    """The entropy is the height at beta = 0 of the tangent to log Z, which is convex.

    So it lies below the chords from hotter betas, and above those to colder ones.
    """
    others, ceilings = np.append(betas, 0.0), np.append(upper, log_configurations)
    least, most = np.zeros(len(betas)), np.full(len(betas), log_configurations)
    for index in np.flatnonzero((betas != 0) & np.isfinite(lower)):
        ratios = others / betas[index]
        usable = (ratios != 1) & np.isfinite(ceilings)
        ratios, there = ratios[usable], ceilings[usable]
        # A chord from across beta = 0 rises with log Z here, so it must allow for the largest.
        here = np.where(ratios < 0, upper[index], lower[index])
        heights = here - (there - here) / (ratios - 1)
        least[index] = heights[ratios > 1].max(initial=0.0)
        most[index] = heights[ratios < 1].min(initial=log_configurations)
    at_zero = betas == 0
    upper = np.minimum(upper, log_configurations)
    least, most = np.where(at_zero, np.maximum(lower, 0), least), np.where(at_zero, upper, most)
    return least, np.maximum(most, least)
