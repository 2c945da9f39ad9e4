"""The shift that lays a whole map on the imagery. Its thresholds were set by hand."""

import cv2
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.graph.polylines import stations
from roadcore.segmentation.evidence import LINE, Evidence

REACH_M = 16
"""The largest shift that is tried, east or west and north or south."""
_MOST_POINTS = 12_000
_FEWEST_POINTS = 40
_BLUR_PX = 1.5
_UPSAMPLING = 9
_COST_PER_PX, _COST_PER_PX2 = 0.001, 0.0004
"""The share of its fit that a shift loses by its size, and by the square of it."""
_LEAST_FIT = 0.12
_LEAST_CONTRAST = 1.3
"""The best shift must fit this many times as well as the median one."""


def scene_offset(lines: Array, evidence: Evidence) -> tuple[float, float]:
    """Return the metres east and north by which to move a map's lines so that they best fit the road probability.

    The fit of a shift is the mean probability under points along the lines. Every shift by whole pixels is tried,
    and the peak is found between them. It is (0, 0) when there is too little to go by. Along a lone straight road
    nothing tells one shift from another, so a slight cost on distance picks the smallest.

    Args:
        lines: Shapely lines in the evidence's CRS.
        evidence: The road probability.
    """
    step_m = max(3.0, shapely.length(lines).sum() / _MOST_POINTS)
    xy = stations(lines, step_m).xy
    reach = round(REACH_M / evidence.grid.pixel_m)
    total = np.zeros((2 * reach + 1, 2 * reach + 1))  # for each shift, in rows and columns
    rounding = np.zeros(2)  # how far the points were moved to put them on pixels
    count = 0
    for group in evidence.groups(xy):
        patch = evidence.around(xy[group], REACH_M + 2)
        exact = patch.to_pixel(xy[group][patch.at(patch.valid, xy[group])])
        pixels = np.rint(exact).astype(int)
        cols, rows = pixels.T
        surroundings = np.lib.stride_tricks.sliding_window_view(patch.planes[..., LINE], total.shape)
        total += surroundings[rows - reach, cols - reach].sum(0, dtype=float) / 255
        rounding += (pixels - exact).sum(0)
        count += len(pixels)
    peak = _peak(total / count) if count >= _FEWEST_POINTS else None
    if peak is None:
        return 0.0, 0.0
    east, south = (peak + rounding / count) * evidence.grid.pixel_m
    return round(float(east), 2), round(float(-south), 2)


def _peak(fit: Array) -> Array | None:
    """Return the columns and rows from the middle of a square of fits to its peak, or None if none stands out."""
    fit = cv2.GaussianBlur(fit, (0, 0), _BLUR_PX)
    fit = cv2.resize(fit, None, fx=_UPSAMPLING, fy=_UPSAMPLING, interpolation=cv2.INTER_CUBIC)
    shifts = (np.arange(len(fit)) - len(fit) // 2) / _UPSAMPLING
    distance = np.hypot(shifts[:, None], shifts)
    discount = 1 - _COST_PER_PX * distance - _COST_PER_PX2 * distance**2
    row, col = np.unravel_index((fit * discount).argmax(), fit.shape)
    if fit[row, col] < max(_LEAST_FIT, _LEAST_CONTRAST * np.median(fit)):
        return None
    return np.array([shifts[col], shifts[row]])
