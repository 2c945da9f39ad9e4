"""Centerlines by fast marching (Zhou, Sun and Fu 2019).

The paper marches over the whole image once for each branch, which is quadratic and loses loops. Here the skeleton
says which junctions are connected, and each stretch is marched in its own corridor.
"""

import itertools

import cv2
import numpy as np
import skfmm

from roadcore.arrays import Array
from roadcore.centerline.marching import least_time_path
from roadcore.centerline.thinning import road_mask
from roadcore.graph import polylines
from roadcore.segmentation.evidence import LINE, Evidence
from roadcore.settings import Centerline

_PIECE_PX = 90


def march_line(points: Array, evidence: Evidence, settings: Centerline) -> Array:
    """Move a skeleton edge (x, y, radius) onto the ridge of the boundary distance field."""
    pixel_m, radius = evidence.grid.pixel_m, float(np.median(points[:, 2]))
    overlap = int(1.5 * radius / pixel_m) + 2
    if len(points) < 2 * overlap + 2:
        return points
    count = int(np.ceil(len(points) / max(_PIECE_PX, 5 * overlap)))
    if np.hypot(*(points[0, :2] - points[-1, :2])) < polylines.length(points) / 2:
        count = max(count, 4)  # or the march would cut across a loop
    parts = []
    for start, stop in itertools.pairwise(np.linspace(0, len(points), count + 1).astype(int)):
        first, last = max(start - overlap, 0), min(stop + overlap, len(points))
        guide = points[first:last]
        path = _march(guide, evidence, settings)
        if path is None:
            parts.append(points[start:stop, :2])
            continue
        ends = [np.hypot(*(path - points[index, :2]).T).argmin() for index in (start, stop - 1)]
        parts.append(path[ends[0] : ends[1] + 1])
    path = np.vstack([points[:1, :2], *parts, points[-1:, :2]])
    share, known = polylines.distances(path), polylines.distances(points)
    return np.column_stack([path, np.interp(share / share[-1], known / known[-1], points[:, 2])])


def _march(guide: Array, evidence: Evidence, settings: Centerline) -> Array | None:
    pixel_m = evidence.grid.pixel_m
    reach = guide[:, 2].max() + 3 * pixel_m
    patch = evidence.around(guide[:, :2], reach)
    plane, pixels = patch.planes[..., LINE], patch.to_pixel(guide[:, :2])
    corridor = np.zeros(plane.shape, np.uint8)
    cv2.polylines(corridor, [np.rint(pixels).astype(np.int32)], False, 1, int(2 * reach / pixel_m))
    level = plane - (settings.threshold * 255 + 0.01)
    road = road_mask(plane, pixel_m, settings)
    level[road & (level < 0)] = 127  # filled holes
    try:
        boundary = np.ma.filled(skfmm.distance(np.ma.MaskedArray(level, corridor == 0), order=1), 0)
    except ValueError:  # all road, so no boundary to keep away from
        return None
    path = least_time_path((boundary / boundary.max()) ** 4, pixels[0], pixels[-1], boundary > 0)
    if path is None or polylines.length(path) < 0.75 * polylines.length(pixels):
        return None
    return patch.to_map(path)
