"""Distances and times of arrival by the fast marching method (Sethian 1996), which scikit-fmm solves.

Every march is of first order, as the second can fail at the very uneven speeds that keep a path on its road.
"""

import cv2
import numpy as np
import skfmm

from roadcore.arrays import Array, Mask

_FOUR_NEIGHBOURS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


def arrival_times(speed: Array, start: tuple[int, int]) -> Array:
    """Return when a front from the pixel `start`, as (row, column), reaches each pixel: infinity if it never does.

    A pixel whose speed is not positive is a wall, and `start` must not be one.

    >>> arrival_times(np.array([[1.0, 0.5, 0.0, 1.0]]), (0, 0)).tolist()
    [[0.0, 2.0, inf, inf]]
    """
    zero_at_start = np.ones(speed.shape)
    zero_at_start[start] = 0
    fastest = float(speed.max())  # scikit-fmm takes a tiny speed for a wall, in whatever unit
    times = skfmm.travel_time(np.ma.MaskedArray(zero_at_start, ~(speed > 0)), speed / fastest, order=1)
    return np.asarray(np.ma.filled(times, np.inf) / fastest)


def depths(level: Array, allowed: Mask) -> Array:
    """Return each pixel's distance from where `level` falls through 0. It is 0 outside, and where no edge is in reach.

    The edge is placed between pixels by interpolation. Pixels that are not `allowed` are walls, and make no edge.

    >>> depths(np.array([[-1.0, 3.0, 3.0, 3.0]]), np.ones((1, 4), bool)).tolist()
    [[0.0, 0.75, 1.75, 2.75]]
    """
    inside = allowed & (level > 0)
    # The front would also spread outwards, so all but the first pixel beyond the edge is walled off.
    inside_or_rim = allowed & (cv2.dilate(inside.view(np.uint8), _FOUR_NEIGHBOURS) > 0)
    if np.array_equal(inside_or_rim, inside):
        return np.zeros(level.shape)
    signed = skfmm.distance(np.ma.MaskedArray(level, ~inside_or_rim, float), order=1)
    return np.asarray(np.ma.filled(signed, 0).clip(min=0))
