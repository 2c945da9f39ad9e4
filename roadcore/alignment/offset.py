"""The shift that lays a whole map on the imagery."""

import cv2
import numpy as np
import shapely

from roadcore.arrays import Array
from roadcore.graph.polylines import stations
from roadcore.segmentation.evidence import Evidence

REACH_M = 16
_MOST_POINTS = 12_000
_FEWEST_POINTS = 40


def scene_offset(lines: Array, evidence: Evidence) -> tuple[float, float]:
    """Return the metres east and north by which the lines best fit the road probability.

    It is (0, 0) when there is too little to go by. Along a lone straight road nothing tells one shift from
    another, so a slight cost on distance picks the smallest.
    """
    xy = stations(lines, max(3.0, shapely.length(lines).sum() / _MOST_POINTS)).xy
    reach = round(REACH_M / evidence.grid.pixel_m)
    total, count, drift = np.zeros((2 * reach + 1,) * 2), 0, np.zeros(2)
    for group in evidence.groups(xy):
        patch = evidence.around(xy[group], REACH_M + 2)
        seen = xy[group][patch.at(patch.valid, xy[group])]
        cols, rows = np.rint(patch.to_pixel(seen)).astype(int).T
        views = np.lib.stride_tricks.sliding_window_view(patch.planes[..., 0], total.shape)
        total += views[rows - reach, cols - reach].sum(0, dtype=float) / 255
        drift += (np.column_stack([cols, rows]) - patch.to_pixel(seen)).sum(0)
        count += len(seen)
    if count < _FEWEST_POINTS:
        return 0.0, 0.0
    fit = cv2.resize(cv2.GaussianBlur(total / count, (0, 0), 1.5), None, fx=9, fy=9, interpolation=cv2.INTER_CUBIC)
    steps = (np.arange(len(fit)) - len(fit) // 2) / 9
    distance = np.hypot(steps[:, None], steps)
    row, col = np.unravel_index((fit * (1 - 0.001 * distance - 0.0004 * distance**2)).argmax(), fit.shape)
    if fit[row, col] < max(0.12, 1.3 * np.median(fit)):
        return 0.0, 0.0
    east, south = (np.array([steps[col], steps[row]]) + drift / count) * evidence.grid.pixel_m
    return round(float(east), 2), round(float(-south), 2)
